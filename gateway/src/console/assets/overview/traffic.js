// Bytes up and down over time, as stacked bars.

import { card, h, refresh, sized } from "../dom.js";
import { bytes } from "../format.js";

/** @import { Period, Traffic } from "../types.js" */

/** @type {[Period, string][]} */
const PERIODS = [
  ["ten_minutes", "10 min"],
  ["hour", "Hour"],
  ["day", "Day"],
];

const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: "short" });

/** @param {() => void} changed Called when another period is chosen. */
export function trafficCard(changed) {
  let period = PERIODS[0][0];
  const choices = PERIODS.map(([value, label]) => {
    const onchange = () => {
      period = value;
      changed();
    };
    return h("label", h("input", { type: "radio", name: "period", checked: value === period, onchange }), label);
  });
  const chart = h("div.chart");
  return {
    element: card("Traffic", h("div.segments", { role: "radiogroup", ariaLabel: "Period" }, ...choices), chart),
    period: () => period,
    update: (/** @type {Traffic} */ traffic) => refresh(chart, ...draw(traffic)),
  };
}

/** @param {Traffic} traffic */
function draw({ interval_ms, intervals }) {
  const peak = Math.max(...intervals.map((interval) => interval.uploaded_bytes + interval.downloaded_bytes));
  const bars = intervals.map(({ start_ms, uploaded_bytes: up, downloaded_bytes: down }) =>
    h(
      "div",
      { title: `${CLOCK.format(start_ms)}: ${bytes(up)} uploaded, ${bytes(down)} downloaded` },
      up > 0 && sized(h("div.up"), up, peak),
      down > 0 && sized(h("div.down"), down, peak),
    ),
  );
  /** @type {(field: "uploaded_bytes" | "downloaded_bytes") => string} */
  const total = (field) => bytes(intervals.reduce((sum, interval) => sum + interval[field], 0));
  const scale = peak > 0 ? `Peak ${bytes((peak * 1000) / interval_ms)}/s` : "No traffic";
  const times = [intervals[0], intervals[intervals.length / 2]].map(({ start_ms }) => CLOCK.format(start_ms));
  return [
    h(
      "p.legend",
      h("span", h("i.up"), h("strong", total("uploaded_bytes")), " uploaded"),
      h("span", h("i.down"), h("strong", total("downloaded_bytes")), " downloaded"),
    ),
    h("p.axis", scale),
    h("div.bars", { role: "img", ariaLabel: `Traffic since ${times[0]}. ${scale}` }, ...bars),
    h("p.axis", ...[...times, "now"].map((time) => h("span", time))),
  ];
}
