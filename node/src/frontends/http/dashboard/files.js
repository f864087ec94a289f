// The file browser. The node lists, searches and pages, so the browser holds one page however many files there are.

import { commands } from "./commands.js";
import { ask, byId, count, element, link, show, size, timeOf, who } from "./page.js";
import { joined, pathOf, textOf, urlOf } from "./paths.js";
import { addressOf, go, onViewChange, view } from "./view.js";

/**
 * @typedef {import("./view.js").View} View
 * @typedef {{name: string, version: number, size: number, sha256: string, holders: string[], copies: number,
 *   publisher: string, directory: boolean, encrypted: boolean}} FileInfo
 * @typedef {{href: string, kind: string, size?: number, target?: ?string, published?: FileInfo,
 *   leads_to?: {kind: string, size?: number}}} Entry
 * @typedef {{rows: HTMLElement[], next?: ?string, note: string, hasFacts?: boolean, directory?: ?string,
 *   versions?: number[], commands?: Node[]}} Page
 */

const PAGE = 25;
const TYPING_PAUSE_MS = 150;
const MAX_REMEMBERED_PAGES = 1000;
const search = /** @type {HTMLInputElement} */ (byId("search"));
const versions = /** @type {HTMLSelectElement} */ (byId("version"));

/** @type {Map<string, ?string>} For the `from` of each page that Next has led to, that of the page before it. */
const pagesBefore = new Map();
/** @type {Page} */
let page = { rows: [], note: "" };
let latestRequest = 0;
let rowsShown = "";

export function startFiles() {
  let typing = 0;
  search.addEventListener("input", () => {
    clearTimeout(typing);
    const { path, version, search: earlier } = view();
    typing = setTimeout(() => go({ path, version, search: search.value }, Boolean(earlier)), TYPING_PAUSE_MS);
  });
  byId("next").addEventListener("click", () => {
    const { next } = page;
    if (!next || next === view().from) return;
    if (pagesBefore.size >= MAX_REMEMBERED_PAGES) pagesBefore.clear();
    pagesBefore.set(next, view().from ?? null);
    go({ ...view(), from: next });
  });
  byId("previous").addEventListener("click", () => go({ ...view(), from: pagesBefore.get(view().from ?? "") }));
  byId("about").addEventListener("click", () => go({ ...view(), name: page.directory, at: view().version }));
  versions.addEventListener("change", () => go({ path: view().path, version: versions.value }));
  const showSearch = () => (search.value = view().search ?? "");
  onViewChange(() => {
    clearTimeout(typing);
    showSearch();
    refreshFiles();
    // A click far down a list leads to other rows, which are read from their top.
    const rows = addressOf({ ...view(), name: null, at: null, entry: null });
    if (rows !== rowsShown && byId("browser").getBoundingClientRect().top < 0) byId("browser").scrollIntoView();
    rowsShown = rows;
  });
  showSearch();
}

export async function refreshFiles() {
  const [request, shown] = [++latestRequest, view()];
  const found = await (shown.search ? searchPage(shown) : folderPage(shown));
  if (request !== latestRequest) return;
  page = found;
  show(byId("crumbs"), crumbs(shown));
  showVersions(shown);
  byId("listing").classList.toggle("no-facts", !page.hasFacts);
  byId("listing").hidden = page.rows.length === 0;
  show(byId("files"), page.rows);
  show(byId("files-note"), [new Text(page.note)]);
  show(byId("folder-commands"), page.commands ?? []);
  byId("pages").hidden = !page.next && !shown.from;
  byId("next").toggleAttribute("disabled", !page.next);
  byId("previous").toggleAttribute("disabled", !shown.from);
  // A shared link does not say what came before its page.
  byId("previous").textContent = !shown.from || pagesBefore.has(shown.from) ? "Previous" : "First";
}

/**
 * @param {View} shown
 * @returns {Promise<Page>}
 */
async function searchPage(shown) {
  const parameters = new URLSearchParams({ limit: `${PAGE}`, search: shown.search ?? "" });
  if (shown.from) parameters.set("after", shown.from);
  const { files, next, problem } = await ask(`files?${parameters}`).catch((error) => ({ problem: error.message }));
  if (problem) return { rows: [], note: problem };
  const rows = files.map((/** @type {FileInfo} */ file) => publishedRow(file, true));
  const note = rows.length > 0 ? countNote(count(rows.length, "name", "names"), shown, next) : "No name matches.";
  return { rows, next, note, hasFacts: true };
}

/**
 * @param {View} shown
 * @returns {Promise<Page>}
 */
async function folderPage(shown) {
  const { path, version, from } = shown;
  const parameters = new URLSearchParams({ limit: `${PAGE}`, ...(version && { version }), ...(from && { from }) });
  const folder = await ask(`folders${joined(path)}?${parameters}`).catch((error) => ({ problem: error.message }));
  // A folder may be missing from one version, and the choice of versions must stay.
  const isStillInside = page.directory && `${joined(path)}/`.startsWith(`${joined(pathOf(page.directory))}/`);
  const directory = folder.problem ? (isStillInside ? page.directory : null) : folder.directory;
  const report = directory && (await ask(`files${joined(pathOf(directory))}`).catch(() => null));
  const labels = (report?.versions ?? []).map((/** @type {{version: number}} */ each) => each.version);
  if (folder.problem) return { rows: [], note: folder.problem, directory, versions: labels };
  const { entries, next } = /** @type {{entries: Entry[], next: ?string}} */ (folder);
  const none = path.length > 0 ? "This folder is empty." : "No files.";
  return {
    rows: entries.map((entry) => (entry.published ? publishedRow(entry.published, false) : entryRow(entry, shown))),
    next,
    note: entries.length > 0 || next ? countNote(count(entries.length, "entry", "entries"), shown, next) : none,
    hasFacts: entries.some((entry) => entry.published),
    directory,
    versions: labels,
    commands: path.length > 0 ? commands(directory ? "directory" : "prefix", path, version) : [],
  };
}

/**
 * @param {string} counted
 * @param {View} shown
 * @param {?string} next
 */
const countNote = (counted, { from }, next) => (from || next ? `${counted} on this page` : counted);

/** @param {View} shown */
function crumbs({ path, version, search: words }) {
  const top = link("All files", addressOf({ path: [] }));
  const separator = () => element("span.quiet", "/");
  if (words) return [top, separator(), link("Search", addressOf(view()))];
  // Only the folders of the directory have its version.
  const depth = page.directory ? pathOf(page.directory).length : Infinity;
  return [top, ...path.flatMap((part, index) => [
    separator(),
    link(textOf(part), addressOf({ path: path.slice(0, index + 1), version: index + 1 >= depth ? version : null })),
  ])];
}

/** @param {View} shown */
function showVersions({ version }) {
  const labels = page.versions ?? [];
  const all = !version || labels.includes(Number(version)) ? labels : [...labels, Number(version)];
  byId("directory").hidden = !page.directory;
  const options = all.map((label) => new Option(`${timeOf(label)} · ${label}`, `${label}`));
  show(versions, [new Option("Current version", ""), ...options]);
  versions.value = version ?? "";
}

/**
 * A button that opens the details.
 * @param {string} shape
 * @param {Partial<View>} subject
 * @param {...(Node | string)} children
 */
function opener(shape, subject, ...children) {
  const button = element(shape, ...children);
  // The subject is a part of the markup, so that `show` replaces a button whose subject has changed.
  button.dataset.subject = JSON.stringify(subject);
  button.addEventListener("click", () => go({ ...view(), ...subject }));
  return button;
}

/**
 * @param {View} target
 * @param {...(Node | string)} children
 */
function folderLink(target, ...children) {
  const made = link(element("span", ...children, "/"), addressOf(target));
  made.className = "name";
  return made;
}

/**
 * @param {FileInfo} file
 * @param {boolean} showsPrefix
 */
function publishedRow(file, showsPrefix) {
  const [path, cut, subject] = [pathOf(file.name), file.name.lastIndexOf("/") + 1, { name: file.name }];
  const name = [showsPrefix ? element("span.quiet", file.name.slice(0, cut)) : "", file.name.slice(cut)];
  const isFolder = file.directory && !file.encrypted;
  const tone = file.holders.length >= file.copies ? "good" : file.holders.length > 0 ? "warning" : "bad";
  const copies = element(`span.state.${tone}`, `${file.holders.length}/${file.copies}`);
  const action = isFolder ? opener("button.action", subject, "Details") : link("Download", urlOf(path, null));
  return element(
    "tr",
    element("td", isFolder ? folderLink({ path }, ...name) : opener("button.name", subject, ...name)),
    element("td.number", size(file.size)),
    element("td.fact", copies, " ", element("span.quiet.holders", file.holders.join(", "))),
    element("td.fact.quiet", who(file.publisher)),
    element("td.number", file.encrypted ? element("span.quiet", "Encrypted") : action),
  );
}

/**
 * The row of a prefix, or of an entry of a directory.
 * @param {Entry} entry
 * @param {View} shown
 */
function entryRow(entry, shown) {
  const [path, version, name] = [[...shown.path, entry.href], shown.version ?? null, textOf(entry.href)];
  const [{ kind, size: bytes }, subject] = [entry.leads_to ?? entry, { entry: entry.href }];
  const isFolder = ["prefix", "directory", "loop"].includes(kind);
  const actions = {
    file: () => link("Download", urlOf(path, version)),
    directory: () => opener("button.action", subject, "Details"),
    nothing: () => element("span.quiet", "Broken link"),
  };
  return element(
    "tr",
    element(
      "td",
      isFolder ? folderLink({ path, version }, name) : opener("button.name", subject, name),
      ...(entry.target ? [element("span.quiet.remark", "→ ", element("bdi", entry.target))] : []),
    ),
    element("td.number", ...(bytes === undefined ? [] : [size(bytes)])),
    element("td.fact"),
    element("td.fact"),
    element("td.number", ...(kind in actions ? [actions[kind]()] : [])),
  );
}
