// The dialog about one published name, or about one entry of a directory.

import { commands } from "./commands.js";
import { ask, byId, count, element, link, show, size, timeOf, who } from "./page.js";
import { bytesOf, hex, joined, parsePath, pathOf, textOf, urlOf } from "./paths.js";
import { addressOf, go, onViewChange, view } from "./view.js";

/**
 * @typedef {import("./view.js").View} View
 * @typedef {{facts: any[][], commands: Node[]}} Details
 */

const dialog = /** @type {HTMLDialogElement} */ (byId("details"));
let latestRequest = 0;

export function startDetails() {
  const close = () => go({ ...view(), name: null, at: null, entry: null });
  byId("close").addEventListener("click", close);
  dialog.addEventListener("cancel", close);
  onViewChange(refreshDetails);
  refreshDetails();
}

async function refreshDetails() {
  const [request, shown] = [++latestRequest, view()];
  if (!shown.name && !shown.entry) return dialog.close();
  const path = shown.name ? pathOf(shown.name) : [...shown.path, ...parsePath(shown.entry ?? "")];
  const details = await (shown.name ? ofName : ofEntry)(path, shown).catch(
    (error) => ({ facts: [["Problem", error.message]], commands: [] }),
  );
  if (request !== latestRequest) return;
  byId("details-title").textContent = `/${path.map(textOf).join("/")}`;
  const facts = details.facts.filter(([, value]) => value);
  show(byId("facts"), facts.flatMap(([term, value]) => [element("dt", term), element("dd", value)]));
  show(byId("commands"), details.commands);
  if (!dialog.open) dialog.showModal();
}

/** @param {number} bytes */
const exactSize = (bytes) => (bytes < 1024 ? size(bytes) : `${size(bytes)} (${bytes.toLocaleString("en")} bytes)`);

/**
 * @param {{extents: number, extents_short: number, bytes_unavailable: number, weakest_copies: number,
 *   nodes: {name: string, alive: boolean, extents: number, bytes: number}[]}} spread
 * @param {number} copies
 */
function spreadOf({ extents, extents_short: short, bytes_unavailable: missing, weakest_copies: weakest, nodes }, copies) {
  const tone = weakest >= copies ? "good" : weakest > 0 ? "warning" : "bad";
  const problems = [short > 0 && `, ${short} short of copies`, missing > 0 && `, ${size(missing)} with no live copy`];
  const summary = `${extents} extents${problems.filter(Boolean).join("")}; the weakest part has ${weakest}/${copies}`;
  const shares = nodes.map((node) => {
    const share = `${count(node.extents, "extent", "extents")} · ${size(node.bytes)}${node.alive ? "" : " · not answering"}`;
    return element("div", node.name, element("span.quiet", share));
  });
  return element("div.versions", element(`span.state.${tone}`, summary), ...shares);
}

/**
 * @param {import("./paths.js").Path} path
 * @param {View} shown
 * @returns {Promise<Details>}
 */
async function ofName(path, shown) {
  const file = await ask(`files${joined(path)}${shown.at ? `?version=${shown.at}` : ""}`);
  const open = file.directory
    ? link("Browse this version", addressOf({ path, version: shown.at }))
    : link("Download this version", urlOf(path, `${file.version}`));
  const versions = file.versions.map((/** @type {any} */ { version, size: bytes, conflict }) => {
    const choice = link(timeOf(version), addressOf({ ...shown, at: `${version}` }));
    if (version === file.version) choice.setAttribute("aria-current", "true");
    const facts = `${version} · ${size(bytes)}${conflict ? " · in conflict" : ""}`;
    return element("div", choice, element("span.quiet", facts));
  });
  const facts = [
    ["Subject", file.subject],
    ["Size", exactSize(file.size)],
    ["Published", `${file.created} by ${who(file.publisher)}`],
    ["Type", file.media_type],
    ["Derived from", file.parent && link(file.parent, addressOf({ ...shown, name: file.parent, at: null }))],
    ["SHA-256", element("code", file.sha256)],
    ["Spread", file.spread && spreadOf(file.spread, file.copies)],
    [file.spread ? "Holders of its weakest part" : "Holders", file.holders.join(", ") || "none is alive"],
    ["Not answering", file.silent_holders.join(", ")],
    ["Versions", element("div.versions", ...versions)],
    ["Content", file.encrypted ? "Encrypted. Fetching it takes its capability, or the publisher's secret." : open],
  ];
  const kind = file.encrypted ? "encrypted" : file.directory ? "directory" : "file";
  return { facts, commands: commands(kind, path, shown.at) };
}

/**
 * @param {import("./paths.js").Path} path
 * @param {View} shown
 * @returns {Promise<Details>}
 */
async function ofEntry(path, { version = null }) {
  const base = path.at(-1) ?? "";
  const parameters = new URLSearchParams({ from: Array.from(bytesOf(base), hex).join(""), limit: "1" });
  if (version) parameters.set("version", version);
  const folder = await ask(`folders${joined(path.slice(0, -1))}?${parameters}`);
  const [entry] = folder.entries;
  if (entry?.href !== base) throw new Error("This version has no such entry.");
  const { kind, size: bytes, error } = entry.leads_to ?? entry;
  const facts = [
    ["Link to", entry.target],
    ["Problem", error],
    ["Size", bytes !== undefined && exactSize(bytes)],
    ["SHA-256", entry.kind === "file" && element("code", entry.sha256)],
    ["Executable", entry.executable && "yes"],
    ["Part of", `${folder.directory}, version ${folder.version}`],
    ["Content", kind === "file" && link("Download this version", urlOf(path, `${folder.version}`))],
  ];
  return { facts, commands: kind === "file" || kind === "directory" ? commands(kind, path, version) : [] };
}
