// The commands that fetch a file or a folder, ready to be pasted into a shell.

import { element } from "./page.js";
import { bytesOf, hex, joined, textOf, urlOf } from "./paths.js";

/**
 * One word of a command. Invisible characters and bytes that are not UTF-8 are spelt out, for bash and zsh.
 * @param {Uint8Array} bytes
 */
function quote(bytes) {
  const text = new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes);
  if (/^[\w@%+:,./-]+$/.test(text)) return text;
  if (!/[\p{C}\ufffd]|[^\S ]/u.test(text)) return `'${text.replaceAll("'", "'\\''")}'`;
  const spell = (/** @type {number} */ byte) =>
    /[\w ./-]/.test(String.fromCharCode(byte)) ? String.fromCharCode(byte) : `\\x${hex(byte)}`;
  return `$'${Array.from(bytes, spell).join("")}'`;
}

/** @param {string} encoded */
const quotePath = (encoded) => quote(bytesOf(encoded));

/** @param {string} relative */
const quoteUrl = (relative) => quote(new TextEncoder().encode(new URL(relative, location.href).href));

/**
 * @param {"file" | "directory" | "prefix" | "encrypted"} kind
 * @param {import("./paths.js").Path} path
 * @param {?string} [version]
 */
export function commands(kind, path, version = null) {
  const [name, url] = [quotePath(joined(path) || "/"), urlOf(path, version)];
  const base = path.at(-1) ?? "files";
  const fetch = `hydra fetch ${name}${version ? ` --version ${version}` : ""}`;
  const above = new URL(url, location.href).pathname.split("/").length - 2;
  const wget = `wget -r -l inf -np -nH --cut-dirs=${above} ${quoteUrl(`${url}/`)}`;
  const lines = {
    file: [fetch, `curl -f -o ${quotePath(`./${base}`)} ${quoteUrl(url)}`],
    directory: [fetch, wget],
    prefix: [`hydra sync ${name} ${quotePath(`./${base}`)}`, wget],
    encrypted: [fetch],
  };
  return lines[kind].map((line) => box(line, textOf(base)));
}

/**
 * @param {string} line
 * @param {string} subject
 */
function box(line, subject) {
  const [code, copy] = [element("code", line), element("button", "Copy")];
  copy.title = `Copy the command that fetches ${subject}`;
  copy.addEventListener("click", () => {
    // A page that is not served over HTTPS has no navigator.clipboard.
    getSelection()?.selectAllChildren(code);
    if (document.execCommand("copy")) copy.textContent = "Copied";
  });
  return element("div.command", code, copy);
}
