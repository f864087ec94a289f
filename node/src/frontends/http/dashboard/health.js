// Whether the data is safe, the nodes by site, and what is being moved.

import { ask, byId, count, element, meter, show, size } from "./page.js";

/**
 * @typedef {{name: string, alive: boolean, state: string, favor: number, free: number, files: number,
 *   bytes: number, release: ?string}} NodeInfo
 * @typedef {{name: string, on: boolean, lacking: string[]}} Feature
 * @typedef {{kind: string, name: string, size: ?number, done: number, started: string, state: string}} Transfer
 * @typedef {{prefix: string, node: string, release: string, copies: number, files: number, files_short: number,
 *   files_unavailable: number, extents: number, extents_short: number,
 *   copying: ?{name: string, size: number, node: string}[],
 *   transfers: ?Transfer[], features: ?Feature[]}} Summary
 */

export async function refreshHealth() {
  const [summary, nodes] = await Promise.allSettled([ask("summary"), ask("nodes")]);
  const known = nodes.status === "fulfilled" ? nodes.value : null;
  show(byId("sites"), nodes.status === "fulfilled" ? sites(known) : [element("p.quiet", nodes.reason.message)]);
  if (summary.status === "rejected") {
    showVerdict("unknown", "The state of the data is unknown", summary.reason.message);
    return ["totals", "activity", "features"].forEach((id) => show(byId(id), []));
  }
  const { prefix, node, release } = summary.value;
  document.title = `Hydra ${prefix}`;
  show(byId("prefix"), [new Text(prefix)]);
  show(byId("viewpoint"), [new Text(`as seen by ${node} · ${release}`)]);
  showVerdict(...verdict(summary.value));
  show(byId("totals"), totals(summary.value, known));
  show(byId("features"), (summary.value.features ?? []).flatMap(featureNote));
  show(byId("activity"), activity(summary.value));
}

/**
 * @param {Summary} summary
 * @returns {[string, string, string]}
 */
function verdict({ files, files_short: short, files_unavailable: unavailable, copies }) {
  if (unavailable > 0) {
    const title = `${count(unavailable, "file has", "files have")} no live copy`;
    return ["bad", title, "They can be read again when one of their holders is back."];
  }
  if (short > 0) {
    const title = `${count(short, "file is", "files are")} short of copies`;
    return ["warning", title, "All can be read. Repair makes the copies as soon as enough nodes have room."];
  }
  if (files === 0) return ["good", "No files yet", `Each one that is inserted gets ${count(copies, "copy", "copies")}.`];
  return ["good", "The data is safe", "Every file has all of its copies on live nodes."];
}

/**
 * @param {string} tone
 * @param {string} title
 * @param {string} detail
 */
function showVerdict(tone, title, detail) {
  byId("verdict").className = `card ${tone}`;
  show(byId("verdict-title"), [new Text(title)]);
  show(byId("verdict-detail"), [new Text(detail)]);
}

/**
 * @param {Summary} summary
 * @param {?NodeInfo[]} nodes
 */
function totals(summary, nodes) {
  const figures = [["Files", summary.files.toLocaleString("en")]];
  if (summary.extents_short > 0) {
    figures.push(["Extents to repair", `${summary.extents_short} of ${summary.extents}`]);
  }
  if (nodes) {
    const alive = nodes.filter((node) => node.alive);
    figures.push(
      ["Nodes alive", `${alive.length} of ${nodes.length}`],
      ["In live copies", size(alive.reduce((sum, node) => sum + node.bytes, 0))],
      ["Free", size(alive.reduce((sum, node) => sum + node.free, 0))],
    );
  }
  return figures.map(([label, value]) => element("div", element("dt", label), element("dd", value)));
}

/** @param {NodeInfo[]} nodes */
function sites(nodes) {
  const allFavor = nodes.reduce((sum, node) => sum + node.favor, 0) || 1;
  const siteOf = (/** @type {NodeInfo} */ node) => node.name.split(".")[1];
  return [...new Set(nodes.map(siteOf))].sort().map((site) => {
    const cards = nodes.filter((node) => siteOf(node) === site).map((node) => nodeCard(node, allFavor));
    return element("div.site", element("h3", site), element("ul", ...cards));
  });
}

/**
 * @param {NodeInfo} node
 * @param {number} allFavor
 */
function nodeCard(node, allFavor) {
  const active = node.state === "Active";
  const [tone, state] = !node.alive ? ["bad", "dead"] : active ? ["good", "alive"] : ["warning", node.state.toLowerCase()];
  const favor = element("span", `${Math.round((100 * node.favor) / allFavor)}% favor`);
  favor.title = "Its share of all favor, by which new files are placed";
  return element(
    "li.node",
    element("div.bar", element("strong", node.name.split(".")[0]), element(`span.state.${tone}`, state)),
    meter(node.bytes / (node.bytes + node.free || 1)),
    element("div.bar.quiet", element("span", `${size(node.bytes)} held`), element("span", `${size(node.free)} free`)),
    element("div.bar.quiet", element("span", count(node.files, "file", "files")), favor),
    element("div.bar.quiet", element("span", `release ${node.release ?? "unknown"}`)),
  );
}

/**
 * A line about a feature, unless it is on everywhere.
 * @param {Feature} feature
 */
function featureNote({ name, on, lacking }) {
  const nodes = lacking.join(", ");
  if (on) return nodes ? [element("li.quiet", `The feature ${name} is not known to be supported by ${nodes}.`)] : [];
  return [element("li.quiet", `The feature ${name} is off${nodes ? `: it is held up by ${nodes}` : " until the NOC turns it on"}.`)];
}

/** @param {Summary} summary */
function activity({ node, copying, transfers }) {
  if (!copying || !transfers) return [element("li.quiet", "The federation's policy keeps names unlisted.")];
  const elsewhere = copying.filter((copy) => copy.node !== node).map(
    (copy) => activityRow("copy", "running", copy.name, `${size(copy.size)} to ${copy.node}`),
  );
  const here = transfers.map(({ kind, name, size: total, done, started, state }) => {
    const at = new Date(started).toLocaleTimeString([], { timeStyle: "short" });
    if (state !== "running") {
      return activityRow(kind, state, name, `${state === "failed" ? "failed" : size(done)} · ${at}`);
    }
    const row = activityRow(kind, state, name, total ? `${size(done)} of ${size(total)}` : size(done));
    if (total) row.append(meter(done / total));
    return row;
  });
  const rows = [...elsewhere, ...here];
  return rows.length > 0 ? rows : [element("li.quiet", "Nothing is being moved.")];
}

/**
 * @param {string} kind
 * @param {string} state
 * @param {string} name
 * @param {string} note
 */
function activityRow(kind, state, name, note) {
  const label = element("span.name", name);
  label.title = name;
  return element(`li.transfer.${state}`, element("span.kind", kind), label, element("span.quiet", note));
}
