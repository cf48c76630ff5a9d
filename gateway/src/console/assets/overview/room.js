// What the pool holds, what limits that, and what another k or n would give.

import { badge, card, h } from "../dom.js";
import { bytes, count, list } from "../format.js";

/** @import { Room, Shape } from "../types.js" */

/** @param {Room} room */
export function roomCard(room) {
  const limit = room.limited_by.length > 0 && h("span.muted", `Limited by ${list(room.limited_by)}`);
  const rows = [room, ...room.alternatives].map((shape) =>
    h(
      "li",
      h("div", `${shape.needed} of ${shape.shares} `, shape === room && badge("unknown", "Configured")),
      h("span.muted", safety(shape)),
      h("strong", shape.usable_bytes === null ? "no limit" : bytes(shape.usable_bytes)),
    ),
  );
  return card("Usable room", limit, h("ul.shapes", { ariaLabel: "Choices of coding" }, ...rows));
}

/** @param {Shape} shape */
function safety({ needed, shares, survivable_domain_losses: domains, keeps_second_lock }) {
  const losses = shares - needed;
  const lock = keeps_second_lock ? "" : "; no second lock";
  if (losses === 0) return `Survives no loss${lock}`;
  const whole =
    domains > 0
      ? `only ${domains} whole ${domains === 1 ? "disk or provider" : "disks or providers"}`
      : "no whole disk or provider";
  return `Survives the loss of ${count(losses, "backend")}${domains < losses ? `, but of ${whole}` : ""}${lock}`;
}
