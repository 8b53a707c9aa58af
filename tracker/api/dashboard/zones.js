// What went to each zone, and what that cost.

import { bytes, count, html, percent, show } from "./page.js";

export const crossed = (sent) => bytes(sent.crossing_streams + sent.crossing_fills);

function row(zone) {
  const name = zone.name === null
    ? html("span", { class: "quiet" }, "In no zone")
    : html("button", { class: "link", "data-zone": zone.name, title: "Show its boxes" }, zone.name);
  return html("tr", {},
    html("td", { class: "name" }, name),
    html("td", { class: "number" }, count(zone.boxes_up)),
    html("td", { class: "number spare" }, bytes(zone.bytes.viewers_estimate)),
    html("td", { class: "number spare" }, crossed(zone.bytes)),
    html("td", { class: "number" }, percent(zone.origin_load_estimate)),
    html("td", { class: "number" }, percent(zone.crossing_estimate)),
    html("td", { class: "number" }, percent(zone.cost_estimate)));
}

export function showZones({ by_zone, crossing_cost }) {
  const section = document.getElementById("zones");
  section.hidden = !by_zone.length;
  section.querySelector("small").textContent = `Cost is origin load plus ${crossing_cost} × crossing`;
  const isUsed = (zone) => zone.name !== null || zone.boxes_up || zone.bytes.viewers_estimate;
  show(section.querySelector(".rows"), by_zone.filter(isUsed).map(row));
}
