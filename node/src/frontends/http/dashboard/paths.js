// Paths. A name inside a directory need not be UTF-8, so a path is a list of parts that stay percent-encoded.

/** @typedef {string[]} Path */

/** @param {string} part */
export function bytesOf(part) {
  const pieces = part.split(/(%[0-9A-F]{2})/i);
  return Uint8Array.from(
    pieces.flatMap((piece, index) => (index % 2 ? [parseInt(piece.slice(1), 16)] : [...new TextEncoder().encode(piece)])),
  );
}

/** @param {number} byte */
export const hex = (byte) => byte.toString(16).padStart(2, "0").toUpperCase();

/** @param {Uint8Array} bytes */
function encode(bytes) {
  const one = (/** @type {number} */ byte) =>
    /[\w.-]/.test(String.fromCharCode(byte)) ? String.fromCharCode(byte) : `%${hex(byte)}`;
  return Array.from(bytes, one).join("");
}

/**
 * Reads a percent-encoded path, which anyone may have written.
 * @param {string} text
 * @returns {Path}
 */
export const parsePath = (text) =>
  text.split("/").map((part) => encode(bytesOf(part))).filter((part) => !["", ".", ".."].includes(part));

/**
 * @param {string} name A published name.
 * @returns {Path}
 */
export const pathOf = (name) => parsePath(name.replaceAll("%", "%25"));

/** @param {string} part */
export const textOf = (part) =>
  new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytesOf(part)).replace(/\p{Cc}/gu, "\ufffd");

/** @param {Path} path */
export const joined = (path) => path.map((part) => `/${part}`).join("");

/**
 * The node's URL for a file, relative to the dashboard. The version is in the path, so that tools keep it.
 * @param {Path} path
 * @param {?string} version
 */
export const urlOf = (path, version) => `${version ? `api/v1/versions/${version}` : "files"}${joined(path)}`;
