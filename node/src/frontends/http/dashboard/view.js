// What the file browser shows. All of it is in the address, so a link can be shared, and Back and Forward work.

import { joined, parsePath } from "./paths.js";

/**
 * @typedef {object} View
 * @property {import("./paths.js").Path} path The folder.
 * @property {?string} [version] The version of the directory that the folder is in.
 * @property {?string} [search] While there is a search, its results take the folder's place.
 * @property {?string} [from] Where the page of rows begins.
 * @property {?string} [entry] The folder's entry whose details are open, percent-encoded.
 * @property {?string} [name] The published name whose details are open.
 * @property {?string} [at] The version of that name.
 */

const FIELDS = /** @type {const} */ (["version", "search", "from", "entry", "name", "at"]);
const changes = new EventTarget();

/** @returns {View} */
export function view() {
  const [path, ...query] = location.hash.slice(1).split("?");
  const parameters = new URLSearchParams(query.join("?"));
  const read = Object.fromEntries(FIELDS.map((field) => [field, parameters.get(field) || null]));
  // A version becomes a part of URLs and of commands, and anyone may have written the address.
  const label = (/** @type {?string} */ text) => (/^\d+$/.test(text ?? "") ? text : null);
  return { ...read, path: parsePath(path), version: label(read.version), at: label(read.at) };
}

/** @param {View} shown */
export function addressOf(shown) {
  const query = new URLSearchParams(FIELDS.flatMap((field) => (shown[field] ? [[field, shown[field]]] : [])));
  return `#${joined(shown.path)}/${`${query}` && `?${query}`}`;
}

/**
 * @param {View} shown
 * @param {boolean} [replaces] Whether Back skips the view that is shown now.
 */
export function go(shown, replaces = false) {
  history[replaces ? "replaceState" : "pushState"](null, "", location.pathname + addressOf(shown));
  changes.dispatchEvent(new Event("change"));
}

/** @param {() => void} listener */
export const onViewChange = (listener) => changes.addEventListener("change", listener);

export function startView() {
  // Release 0.1.0 kept the search before the "#".
  const search = new URLSearchParams(location.search).get("search");
  if (search) go({ ...view(), search }, true);
  window.addEventListener("hashchange", () => changes.dispatchEvent(new Event("change")));
}
