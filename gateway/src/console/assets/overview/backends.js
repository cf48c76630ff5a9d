// One card for each backend.

import { facts, h, sized } from "../dom.js";
import { bytes, count, latency } from "../format.js";
import { isNearlyFull } from "./verdict.js";

/** @import { Backend } from "../types.js" */

/** @param {Backend} backend */
export function backendCard(backend) {
  const { used_bytes: used, free_bytes: free, traffic } = backend;
  const [tone, state] = stateOf(backend);
  const element = h(
    "article.card.backend",
    { ariaLabel: backend.name },
    h("header", h("h2", backend.name), h("span.badge", state)),
    h("p.usage", h("strong", bytes(used)), h("span.muted", free === null ? "no limit" : `${bytes(free)} free`)),
    h("div.track", free !== null && sized(h("div.fill"), used, used + free)),
    facts({
      Latency: backend.up ? latency(backend.latency_ms) : "–",
      Requests: (traffic.reads + traffic.writes).toLocaleString("en"),
      Errors: traffic.errors.toLocaleString("en"),
    }),
    backend.missing_shares > 0 && h("p.note", `${count(backend.missing_shares, "share")} to rebuild`),
    backend.problem && h("p.note", backend.problem),
  );
  element.dataset.tone = tone;
  return element;
}

/** @param {Backend} backend */
function stateOf(backend) {
  if (!backend.up) return ["bad", "Down"];
  if (backend.retired) return ["unknown", "Retired"];
  if (backend.problem !== null) return ["warn", "Failing"];
  if (backend.missing_shares > 0) return ["warn", "Behind"];
  if (isNearlyFull(backend)) return ["warn", "Nearly full"];
  return ["good", "Up"];
}
