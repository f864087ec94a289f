// Asking the node, and building the page. Text only ever becomes text nodes, never markup.

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * The answer at `api/v1/<path>`. It throws an Error that is fit to show.
 * @param {string} path
 * @returns {Promise<any>}
 */
export async function ask(path) {
  const response = await fetch(`api/v1/${path}`, { signal: AbortSignal.timeout(10_000) }).catch(() => {
    throw new Error("The node does not answer.");
  });
  const body = await response.json().catch(() => ({ error: `the node answered ${response.status}` }));
  if (!response.ok) throw new Error(`${body.error[0].toUpperCase()}${body.error.slice(1)}.`);
  return body;
}

/**
 * @param {string} shape A tag and its classes, such as "span.quiet".
 * @param {...(Node | string)} children
 */
export function element(shape, ...children) {
  const [tag, ...classes] = shape.split(".");
  const made = document.createElement(tag);
  made.classList.add(...classes);
  made.append(...children);
  return made;
}

/**
 * @param {Node | string} text
 * @param {string} target
 */
export function link(text, target) {
  const made = element("a", text);
  made.setAttribute("href", target);
  return made;
}

/**
 * Replaces the children unless they would be the same, so that a selection or the focus survives a refresh.
 * @param {HTMLElement} parent
 * @param {Node[]} children
 */
export function show(parent, children) {
  const same = children.length === parent.childNodes.length
    && children.every((child, index) => child.isEqualNode(parent.childNodes[index]));
  if (!same) parent.replaceChildren(...children);
}

/** @param {number} share From 0 to 1. */
export function meter(share) {
  const filled = element("span");
  filled.style.width = `${(share * 100).toFixed(1)}%`;
  return element("span.meter", filled);
}

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(6, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power === 0 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTPE"[power - 1]}iB`;
}

/**
 * A user's address or a node's name, and otherwise the NDN name as it is.
 * @param {string} identity
 */
export function who(identity) {
  const member = identity.match(/\/32=(?:users|nodes)\/([^/]+)$/);
  return member ? member[1].replace(/%([2-7][0-9A-F])/gi, (_, hex) => String.fromCharCode(parseInt(hex, 16))) : identity;
}

/**
 * The time that a version's label stands for.
 * @param {number} version
 */
export const timeOf = (version) => new Date(version).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

/**
 * @param {number} number
 * @param {string} one
 * @param {string} many
 */
export const count = (number, one, many) => `${number.toLocaleString("en")} ${number === 1 ? one : many}`;
