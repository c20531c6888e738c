/**
 * The speeds as an SVG chart.
 *
 * @module
 */
import type { Results } from "./results.ts";

const [WIDTH, LABELS, BARS, TOP, ROW, BAR] = [760, 250, 430, 64, 34, 12];
const [OURS, PEER] = ["#1a7f5a", "#a8b0b8"];

const escape = (text: string): string => text.replace(/[<>&]/g, (character) => `&#${character.charCodeAt(0)};`);
const text = (x: number, y: number, words: string, attributes = ""): string =>
  `<text x="${x.toFixed(0)}" y="${y}" ${attributes}>${escape(words)}</text>`;
const bar = (x: number, y: number, width: number, fill: string): string =>
  `<rect x="${x}" y="${y}" width="${width.toFixed(1)}" height="${BAR}" rx="2" fill="${fill}"/>`;

/** Draws our speed beside the peer's on the first filesystem that was measured. Each row has its own scale. */
export function chart(results: Results): string {
  const filesystem = results.speeds[0]?.filesystem;
  const speeds = results.speeds.filter((speed) => speed.filesystem === filesystem && speed.sides.branch);
  if (speeds.length === 0) throw new Error("There is nothing to chart. Run at least one of the speed workloads.");
  const rows = speeds.flatMap(({ title, sides }, index) => {
    const [y, ratio] = [TOP + index * ROW, sides.peer!.median / sides.ours!.median];
    const scale = BARS / Math.max(ratio, 1);
    return [
      text(LABELS - 10, y + BAR + 5, title, 'text-anchor="end"'),
      bar(LABELS, y, ratio * scale, OURS),
      bar(LABELS, y + BAR + 1, scale, PEER),
      text(LABELS + ratio * scale + 6, y + BAR - 1, `${ratio.toFixed(ratio < 10 ? 2 : 0)} ×`, 'font-weight="bold"'),
    ];
  });
  const height = TOP + speeds.length * ROW + 8;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" width="${WIDTH}" role="img"`,
    `  font-family="sans-serif" font-size="13" fill="#1f2328">`,
    `<title>The speed of mergerfs-deno as a multiple of that of ${escape(results.peer)}</title>`,
    `<rect width="${WIDTH}" height="${height}" rx="6" fill="#fff"/>`,
    text(LABELS, 24, `Speed on four ${filesystem} branches; longer is faster`, 'font-size="15" font-weight="bold"'),
    bar(LABELS, 37, BAR, OURS),
    text(LABELS + 18, 48, "mergerfs-deno"),
    bar(LABELS + 140, 37, BAR, PEER),
    text(LABELS + 158, 48, results.peer),
    ...rows,
    "</svg>\n",
  ].join("\n");
}
