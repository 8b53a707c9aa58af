// Origin load and loss over time, from the running totals of /api/v1/history.

import { clock, show, svg } from "./page.js";

const WINDOW_SAMPLES = 20; // each point is a ratio over this many seconds: one alone holds too few requests
const LEAST_SPAN_S = 60;
const MARGIN = { left: 46, right: 6, top: 8, bottom: 22 };

function ratios(samples, part, whole) {
  return samples.map((sample, at) => {
    const before = samples[Math.max(0, at - WINDOW_SAMPLES)];
    const total = sample[whole] - before[whole];
    return total > 0 ? (sample[part] - before[part]) / total : null;
  });
}

/** `samples` come oldest first. */
export function drawChart(chart, samples) {
  const { width, height } = chart.getBoundingClientRect();
  const series = {
    origin: ratios(samples, "origin_bytes_estimate", "viewer_bytes_estimate"),
    loss: ratios(samples, "losses", "requests"),
  };
  if (series.loss.every((share) => share === null)) {
    const place = { x: width / 2, y: height / 2, "text-anchor": "middle" };
    return show(chart, [svg("text", place, "No recent requests. Play a title to see some.")]);
  }
  const most = Math.max(...series.origin, ...series.loss);
  const top = [0.04, 0.1, 0.2, 0.4, 0.6, 0.8, 1, 2].find((step) => step >= most) ?? Math.ceil(most);
  const end = samples.at(-1).time;
  const span = Math.max(LEAST_SPAN_S, end - samples[0].time);
  const x = (time) => width - MARGIN.right - ((end - time) / span) * (width - MARGIN.left - MARGIN.right);
  const y = (share) => height - MARGIN.bottom - (share / top) * (height - MARGIN.top - MARGIN.bottom);

  const levels = [0, 0.25, 0.5, 0.75, 1].flatMap((step) => {
    const level = y(step * top);
    const label = `${Number((100 * step * top).toFixed(1))}%`;
    return [
      svg("line", { x1: MARGIN.left, x2: width - MARGIN.right, y1: level, y2: level }),
      svg("text", { x: MARGIN.left - 8, y: level + 4, "text-anchor": "end" }, label),
    ];
  });
  const times = ["start", "middle", "end"].map((anchor, step) => {
    const time = end - span + (step * span) / 2;
    return svg("text", { x: x(time), y: height - 4, "text-anchor": anchor }, clock(time));
  });
  const lines = Object.entries(series).map(([name, shares]) => {
    const steps = shares.map((share, at) => {
      if (share === null) return "";
      return `${shares[at - 1] == null ? "M" : "L"}${x(samples[at].time).toFixed(1)} ${y(share).toFixed(1)}h0`;
    });
    return svg("path", { class: name, d: steps.join("") });
  });
  show(chart, [...levels, ...times, ...lines]);
}
