// The job's rounds, played back slowly: one line for each laptop's masked x.
//
// The masks start thousands of times larger than the answer, and the distance to it shrinks by a
// like factor in each round. So the chart is a funnel, whose edge is the farthest laptop's distance
// on a logarithmic scale. Inside it, each round's numbers are placed in proportion.

import { $, CROWD, colourOf, html, set, svg } from "./dom.js";
import { showNumber } from "./graph.js";
import { decimalsFor, fixed, roughly, rounded } from "./text.js";

const [LEFT, RIGHT, MIDDLE, REACH] = [300, 965, 328, 310];
const SHOWN_DIGITS = 6;
const [LEAST_SECONDS, MOST_SECONDS, PAUSE_SECONDS] = [8, 16, 1.5];
let frame, isPaused;

/** The most characters that any laptop's number takes. */
export function longestNumber(trace) {
  const { decimals } = ending(trace);
  const all = trace.series.flatMap(([, x]) => x);
  return Math.max(...all.map((x) => written(x, decimals).length));
}

export function togglePause() {
  isPaused = !isPaused;
}

export function stopRounds() {
  isPaused = false;
  cancelAnimationFrame(frame);
  $("graph").classList.remove("busy");
}

export function playRounds(trace, onEnd) {
  stopRounds();
  const { series } = trace;
  const { answer, decimals } = ending(trace);
  const grain = 10 ** -decimals;
  const farthest = (round) => Math.max(...series.map(([, x]) => Math.abs(x[round] - answer)));
  const distances = series[0][1].map((_, round) => farthest(round));
  // Later rounds change only digits that are not shown.
  const unsettled = distances.findLastIndex((distance) => distance > grain / 20);
  const last = Math.min(distances.length - 1, Math.max(1, unsettled + 1));
  const top = Math.asinh(Math.max(...distances, grain) / grain);
  const across = (round) => LEFT + ((RIGHT - LEFT) * round) / Math.max(1, last);
  const up = (distance) => MIDDLE - (REACH * Math.asinh(distance / grain)) / top;
  const edge = distances.slice(0, last + 1).map((distance, round) => [across(round), up(distance)]);

  const lines = series.map(([name, x]) => ({
    name,
    x,
    points: edge.map(([place, y], round) => {
      const share = (x[round] - answer) / (distances[round] || 1);
      return [place, MIDDLE + share * (y - MIDDLE)];
    }),
    path: svg("path", { class: "trace", "--colour": colourOf(name) }),
    head: svg("circle", { r: series.length > CROWD ? 9 : 14, "--colour": colourOf(name) }),
  }));
  const funnel = svg("polygon", { class: "funnel" });
  $("chart").classList.toggle("crowd", series.length > CROWD);
  $("chart").replaceChildren(
    ...axes(Math.max(...distances), grain, last, across, up),
    funnel,
    ...lines.map(({ path }) => path),
    ...lines.map(({ head }) => head),
  );

  const seconds = Math.min(MOST_SECONDS, Math.max(LEAST_SECONDS, 0.5 * last));
  let [before, elapsed, shown] = [performance.now(), -PAUSE_SECONDS];
  (function draw() {
    const now = performance.now();
    // No long step: a page that was hidden goes on where it was.
    if (!isPaused && shown !== undefined) elapsed += Math.min(1, (now - before) / 1000);
    before = now;
    // The first rounds go slowest, while people find their own number.
    const position = last * Math.min(1, Math.max(0, elapsed / seconds)) ** 1.4;
    for (const line of lines) drawUpTo(line, position);
    if (shown !== Math.floor(position)) {
      shown = Math.floor(position);
      const upper = edge.slice(0, shown + 1);
      set(funnel, { points: [...upper, ...upper.map(([x, y]) => [x, 2 * MIDDLE - y]).reverse()] });
      const agreed = shown === last && distances[last] < grain; // a long record is cut short
      showRound(lines, shown, agreed, written(answer, decimals), decimals);
    }
    $("graph").classList.toggle("busy", position < last && !isPaused);
    if (elapsed < seconds + PAUSE_SECONDS) frame = requestAnimationFrame(draw);
    else onEnd();
  })();
}

function ending(trace) {
  const series = trace.series.map(([, x]) => x);
  const answer = series[0].at(-1);
  // An answer of zero arrives as rounding error, whose digits mean nothing.
  const size = Math.max(Math.abs(answer), 1e-9 * Math.max(...series.map((x) => Math.abs(x[0]))));
  return { answer, decimals: decimalsFor(size, SHOWN_DIGITS) };
}

/** A number far from the answer is long enough without its decimals. */
const written = (x, decimals) => fixed(x, Math.min(decimals, decimalsFor(x, SHOWN_DIGITS + 2)));

function axes(farthest, grain, last, across, up) {
  const rule = (y, kind) => svg("line", { class: kind, x1: LEFT, x2: RIGHT, y1: y, y2: y });
  const tick = (y, text, kind = "") => svg("text", { class: `tick ${kind}`, x: LEFT - 22, y }, text);
  const drawn = [rule(MIDDLE, "goal"), tick(MIDDLE, "the answer", "gold")];
  const step = 3 * Math.ceil(Math.log10(Math.max(10, farthest / grain)) / 15);
  for (let power = step * Math.ceil(Math.log10(grain) / step); 10 ** power <= farthest; power += step) {
    if (MIDDLE - up(10 ** power) < 50) continue;
    const name = { 6: "1 million", 9: "1 billion", 12: "1 trillion" }[power];
    const text = name ?? (Math.abs(power) > 6 ? `1e${power}` : rounded(10 ** power, 1));
    for (const y of [up(10 ** power), up(-(10 ** power))]) {
      drawn.push(rule(y, "grid"), tick(y, `within ${text}`));
    }
  }
  const every = [2, 5, 10, 20, 50, 100].find((spacing) => last < 6 * spacing) ?? 200;
  drawn.push(tick(688, "round"), svg("text", { x: LEFT + 4, y: 688 }, "1"));
  for (let round = every; round <= last + 1; round += every) {
    drawn.push(svg("text", { x: across(round - 1), y: 688 }, String(round)));
  }
  return drawn;
}

/** Each step is an S-curve, level at both ends, so that a line never overshoots its points. */
function drawUpTo({ points, path, head }, position) {
  const whole = Math.floor(position);
  let outline = `M${points[0]}`;
  let tip = points[0];
  for (let round = 1; round <= Math.ceil(position); round++) {
    const [[x0, y0], [x1, y1]] = [points[round - 1], points[round]];
    const t = round > whole ? position - whole : 1;
    const [wide, high] = [(x1 - x0) * t, y1 - y0];
    tip = [x0 + wide, y0 + high * t * t * (3 - 2 * t)];
    outline += `C${x0 + wide / 3},${y0} ${x0 + (2 * wide) / 3},${y0 + high * t * t} ${tip}`;
  }
  set(path, { d: outline });
  set(head, { cx: tip[0], cy: tip[1] });
}

function showRound(lines, round, agreed, answer, decimals) {
  const values = lines.map(({ x }) => x[round]);
  $("round").textContent = `Round ${round + 1}`;
  const apart = roughly(Math.max(...values) - Math.min(...values));
  $("spread").replaceChildren(
    ...(agreed ? [html("b", {}, "All agree")] : [html("b", {}, apart), " apart"]),
  );
  if (lines.length > CROWD) return;
  lines.forEach(({ name }, i) => {
    const text = agreed ? answer : written(values[i], decimals);
    const alike = text.split(".")[0].length === answer.split(".")[0].length;
    let settled = 0;
    while (alike && settled < text.length && text[settled] === answer[settled]) settled++;
    showNumber(name, text, settled);
  });
}
