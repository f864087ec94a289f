// The file browser. The node searches and pages, so the browser holds one page however many files there are.

import { ask, byId, element, show, size } from "./page.js";

/**
 * @typedef {{name: string, version: number, size: number, sha256: string, holders: string[], copies: number,
 *   publisher: string, directory: boolean, encrypted: boolean}} FileInfo
 */

const PAGE = 25;
const TYPING_PAUSE_MS = 150;
const search = /** @type {HTMLInputElement} */ (byId("search"));
const dialog = /** @type {HTMLDialogElement} */ (byId("details"));

/** @type {string[]} The last name of each page before this one. */
let trail = [];
/** @type {?string} */
let next = null;
let latestRequest = 0;

export function startFiles() {
  search.value = new URLSearchParams(location.search).get("search") ?? "";
  let typing = 0;
  search.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => {
      history.replaceState(null, "", search.value ? `?${new URLSearchParams({ search: search.value })}` : ".");
      turnTo([]);
    }, TYPING_PAUSE_MS);
  });
  byId("next").addEventListener("click", () => next && turnTo([...trail, next]));
  byId("previous").addEventListener("click", () => turnTo(trail.slice(0, -1)));
  byId("close").addEventListener("click", () => dialog.close());
}

/** @param {string[]} pagesBefore */
function turnTo(pagesBefore) {
  [trail, next] = [pagesBefore, null];
  refreshFiles();
}

export async function refreshFiles() {
  const request = ++latestRequest;
  const parameters = new URLSearchParams({ limit: `${PAGE}`, search: search.value });
  if (trail.length > 0) parameters.set("after", trail[trail.length - 1]);
  const page = await ask(`files?${parameters}`).catch((error) => ({ files: [], next: null, problem: error.message }));
  if (request !== latestRequest) return;
  next = page.next;
  const first = trail.length * PAGE + 1;
  const none = search.value ? "No name matches." : "No files.";
  const note = page.problem ?? (page.files.length > 0 ? `${first} to ${first + page.files.length - 1}` : none);
  show(byId("files"), page.files.map(row));
  show(byId("files-note"), [new Text(note)]);
  byId("next").toggleAttribute("disabled", !next);
  byId("previous").toggleAttribute("disabled", trail.length === 0);
}

/** @param {string} name */
const path = (name) => `files${name.split("/").map(encodeURIComponent).join("/")}`;

/**
 * A user's address or a node's name, and otherwise the NDN name as it is.
 * @param {string} identity
 */
function label(identity) {
  const member = identity.match(/\/32=(?:users|nodes)\/([^/]+)$/);
  return member ? member[1].replace(/%([2-7][0-9A-F])/gi, (_, hex) => String.fromCharCode(parseInt(hex, 16))) : identity;
}

/**
 * @param {string} text
 * @param {string} target
 */
function link(text, target) {
  const made = element("a", text);
  made.setAttribute("href", target);
  return made;
}

/** @param {FileInfo} file */
function row(file) {
  const cut = file.name.lastIndexOf("/") + 1;
  const name = element("button.name", element("span.quiet", file.name.slice(0, cut)), file.name.slice(cut));
  name.addEventListener("click", () => showDetails(file.name));
  const tone = file.holders.length >= file.copies ? "good" : file.holders.length > 0 ? "warning" : "bad";
  const copies = element(`span.state.${tone}`, `${file.holders.length}/${file.copies}`);
  const action = file.directory ? "List" : "Download";
  return element(
    "tr",
    element("td", name),
    element("td.number", size(file.size)),
    element("td", copies, " ", element("span.quiet.holders", file.holders.join(", "))),
    element("td.quiet", label(file.publisher)),
    element("td.number", file.encrypted ? element("span.quiet", "Encrypted") : link(action, path(file.name))),
  );
}

/** @param {string} name */
async function showDetails(name) {
  const facts = await ask(path(name)).then(describe, (error) => [["Problem", error.message]]);
  byId("details-title").textContent = name;
  const shown = facts.filter(([, value]) => value);
  show(byId("facts"), shown.flatMap(([term, value]) => [element("dt", term), element("dd", value)]));
  dialog.showModal();
}

/**
 * @param {FileInfo & {created: string, subject: ?string, media_type: ?string, parent: ?string,
 *   silent_holders: string[], versions: {version: number, size: number, conflict: boolean}[]}} file
 * @returns {any[][]}
 */
function describe(file) {
  const versions = file.versions.map(({ version, size: bytes, conflict }) => element(
    "div",
    link(`${version}`, `${path(file.name)}?version=${version}`),
    ` ${size(bytes)}${conflict ? ", in conflict" : ""}`,
  ));
  return [
    ["Subject", file.subject],
    ["Size", `${size(file.size)} (${file.size.toLocaleString("en")} bytes)`],
    ["Published", `${file.created} by ${label(file.publisher)}`],
    ["Type", file.media_type],
    ["Derived from", file.parent],
    ["SHA-256", element("code", file.sha256)],
    ["Holders", file.holders.join(", ") || "none is alive"],
    ["Not answering", file.silent_holders.join(", ")],
    ["Versions", element("div", ...versions)],
  ];
}
