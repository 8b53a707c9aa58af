// A list that the tracker searches, sorts and pages, so that its cost does not grow with the fleet.

import { count, get, html, show } from "./page.js";

export class List {
  #offset = 0;
  #filter = {};
  #asked = 0;

  /** `name` is the section's id, the route, and the answer's key. `draw` turns a page of rows into nodes. */
  constructor(name, limit, draw) {
    Object.assign(this, { name, limit, draw, section: document.getElementById(name) });
    this.section.addEventListener("input", () => this.#turnTo(0));
    this.#part(".filter").addEventListener("click", () => this.narrow({}, ""));
    this.#part(".pager").addEventListener("click", ({ target }) => {
      if (target.dataset.offset) this.#turnTo(Number(target.dataset.offset));
    });
  }

  #part(selector) {
    return this.section.querySelector(selector);
  }

  #turnTo(offset) {
    this.#offset = offset;
    this.refresh().catch(() => {}); // the next round reports a tracker that does not answer
  }

  narrow(filter, label) {
    this.#filter = filter;
    Object.assign(this.#part(".filter"), { hidden: !label, textContent: `${label} ×` });
    this.#part("input").value = "";
    if (label) this.section.scrollIntoView({ block: "nearest" });
    this.#turnTo(0);
  }

  async refresh() {
    const { limit } = this;
    const [offset, asked] = [this.#offset, ++this.#asked];
    const choice = Object.fromEntries(new URLSearchParams(this.#part("select").value));
    const query = { offset, limit, search: this.#part("input").value, ...choice, ...this.#filter };
    const page = await get(this.name, query).catch((error) => {
      if (error.status !== 404) throw error;
      return { total: 0, [this.name]: [] }; // what it was narrowed to is gone
    });
    if (asked !== this.#asked) return;
    if (offset && offset >= page.total) return this.#turnTo(0);
    const rows = page[this.name];
    show(this.#part(".rows"), this.draw(rows));

    const turn = (label, to) => html("button", { "data-offset": to, disabled: to < 0 || to >= page.total }, label);
    const place = `${count(offset + 1)}–${count(offset + rows.length)} of ${count(page.total)}`;
    const turns = page.total > limit ? [turn("Previous", offset - limit), turn("Next", offset + limit)] : [];
    show(this.#part(".pager"), [html("span", {}, rows.length ? place : `No ${this.name} to show`), ...turns]);
  }
}
