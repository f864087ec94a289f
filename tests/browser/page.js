// What a web page does to fetch a file. docs/tasks/ndn-software.md shows the same steps.
import { Name } from "@ndn/packet";
import { retrieveMetadata } from "@ndn/rdr";
import { fetch } from "@ndn/segmented-object";
import { WsTransport } from "@ndn/ws-transport";

window.sha256OfFile = async (url, name) => {
  const face = await WsTransport.createFace({}, url);
  const current = await retrieveMetadata(new Name(name), { retx: 4 });
  const bytes = await fetch(current.name);
  face.close();

  const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
  return Array.from(digest, (byte) => byte.toString(16).padStart(2, "0")).join("");
};
