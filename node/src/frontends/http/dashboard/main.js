import { startDetails } from "./details.js";
import { refreshFiles, startFiles } from "./files.js";
import { refreshHealth } from "./health.js";
import { startView } from "./view.js";

/**
 * Refreshes now and then for ever, one request at a time, and not while the tab is hidden.
 * @param {() => Promise<void>} refresh
 * @param {number} pauseMs
 */
async function keepFresh(refresh, pauseMs) {
  for (let first = true; ; first = false) {
    if (first || !document.hidden) await refresh().catch(console.error);
    await new Promise((resume) => setTimeout(resume, pauseMs));
  }
}

startView();
startFiles();
startDetails();
keepFresh(refreshHealth, 1000);
keepFresh(refreshFiles, 5000);
