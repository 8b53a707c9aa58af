// Which renditions and stretches of one title the fleet holds.

import { bitRate, get, html, show } from "./page.js";

const panel = document.getElementById("ladder");
let path;

const minutes = (seconds) => `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;

function row(rendition, duration) {
  const cells = rendition.chunks.map(({ at_s, duration_s, copies }) => {
    const length = duration_s ?? duration;
    const title = `${minutes(at_s)} to ${minutes(at_s + length)}: ${copies} ${copies === 1 ? "copy" : "copies"}`;
    return html("i", { "data-copies": Math.min(copies, 3), "data-length": length, title });
  });
  const name = `${rendition.audio ? "Sound, " : ""}${bitRate(rendition.rate)}`;
  return html("div", {}, html("small", {}, name), html("p", {}, cells));
}

export async function refreshLadder() {
  if (!path) return;
  const { titles: [title] } = await get("titles", { title: path }).catch(() => ({ titles: [] }));
  panel.hidden = !title;
  if (!title) return;
  panel.querySelector("h2").textContent = `What the fleet holds of ${title.path}`;
  const ends = html("p", {}, html("small", {}, "0:00"), html("small", {}, minutes(title.duration_s)));
  show(panel.querySelector(".rows"), [
    ...title.renditions.map((rendition) => row(rendition, title.duration_s)),
    html("div", { class: "axis" }, html("small", {}), ends),
  ]);
  // The page's security policy allows no style attribute.
  for (const cell of panel.querySelectorAll("[data-length]")) cell.style.flexGrow = cell.dataset.length;
}

export async function openLadder(title) {
  path = title;
  await refreshLadder();
  panel.scrollIntoView({ block: "nearest" });
}

panel.querySelector("button").addEventListener("click", () => {
  path = undefined;
  panel.hidden = true;
});
