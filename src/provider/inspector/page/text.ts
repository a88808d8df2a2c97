export const number = (value: number): string => value.toLocaleString('en');

export const count = (value: number, one: string, many = `${one}s`): string =>
  `${number(value)} ${value === 1 ? one : many}`;

const DURATIONS = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['min', 60_000],
] as const;

export function duration(ms: number): string {
  const [unit, unitMs] = DURATIONS.find(([, each]) => ms >= each) ?? ['s', 1_000];
  return `${rounded(Math.max(0, ms) / unitMs)} ${unit}`;
}

export function size(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  return `${rounded(bytes / 1000 ** power)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

const rounded = (value: number): number => Number(value.toFixed(value < 10 ? 1 : 0));

/** Shortens text in the middle, since DIDs and URLs differ at both ends. */
export function short(text: string, chars = 26): string {
  const end = Math.floor(chars / 3);
  return text.length > chars ? `${text.slice(0, chars - end - 1)}…${text.slice(-end)}` : text;
}

export const hostOf = (url: string): string => url.replace(/^https?:\/\//, '').replace(/\/$/, '');
