// What each backend was asked and holds, and what a month of that costs.

import * as api from "../api.js";
import { card, h, messageOf, refresh } from "../dom.js";
import { bytes, list, span } from "../format.js";

/** @import { BackendCost, Cost } from "../types.js" */

/** The counts change slowly, so they are asked for less often than the status. */
const PERIOD_MS = 10_000;
const DAY_MS = 86_400_000;
const COLUMNS = ["Backend", "A month", "PUT/LIST", "GET/HEAD", "DELETE", "Egress", "Stored"];

/** A card that fetches its own figures, so that their failure leaves the verdict alone. */
export function costCard() {
  const element = h("div.slot");
  let asked = -Infinity;
  async function update() {
    if (performance.now() - asked < PERIOD_MS) return;
    asked = performance.now();
    try {
      refresh(element, render(await api.cost()));
    } catch (error) {
      refresh(element, card("Cost", false, h("p.muted", messageOf(error))));
    }
  }
  return { element, update };
}

/** @param {Cost} cost */
function render(cost) {
  const total = cost.monthly_total !== null && h("strong", `About ${money(cost.monthly_total)} a month`);
  const head = h("tr", ...COLUMNS.map((column) => h("th", { scope: "col" }, column)));
  const table = h("table", h("thead", head), h("tbody", ...cost.backends.map(row)));
  const scroller = h("div.bill", { tabIndex: 0, role: "group", ariaLabel: "Counts by backend" }, table);
  return card("Cost", total, scroller, h("p.muted", notes(cost).join(" ")));
}

/** @param {BackendCost} backend */
function row({ name, puts, lists, gets, deletes, egress_bytes, stored_bytes, monthly }) {
  const requests = [puts + lists, gets, deletes].map((number) => number.toLocaleString("en"));
  const cells = [...requests, bytes(egress_bytes), bytes(stored_bytes)].map((text) => h("td", text));
  const estimate = monthly === null ? "no estimate" : h("strong", money(monthly.total));
  return h("tr", h("th", { scope: "row" }, name), h("td", estimate), ...cells);
}

/** @param {Cost} cost */
function notes({ backends, monthly_total }) {
  const times = backends.map((backend) => backend.counted_ms).filter((time) => time > 0);
  const [shortest, longest] = [Math.min, Math.max].map((pick) => pick(...times));
  const unpriced = backends.filter((backend) => backend.monthly === null).map((backend) => backend.name);
  const notes = [];
  if (times.length === 0) notes.push("No requests are counted yet.");
  else if (span(shortest) === span(longest)) notes.push(`Counted over the last ${span(longest)}.`);
  else notes.push(`Counted over the last ${span(longest)}, and at the newest backend over ${span(shortest)}.`);
  if (monthly_total !== null && shortest < DAY_MS) notes.push("An estimate from less than a day is rough.");
  if (unpriced.length > 0) notes.push(`The configuration has no prices for ${list(unpriced)}.`);
  return notes;
}

/** @param {number} amount In the currency of the configuration, which does not name it. */
function money(amount) {
  return amount.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });
}
