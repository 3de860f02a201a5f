// Formats a duration in its two largest units, rounded down so that it never promises too much.

export function duration(seconds: number, name: (count: number, unit: 0 | 1 | 2) => string): string {
  const minutes = Math.floor(seconds / 60);
  const counts = [Math.floor(minutes / 1440), Math.floor(minutes / 60) % 24, minutes % 60] as const;
  const units = counts[0] > 0 ? ([0, 1] as const) : ([1, 2] as const);
  const parts = units.filter((unit) => counts[unit] > 0).map((unit) => name(counts[unit], unit));
  return parts.join(" ") || name(0, 2);
}
