// Line icons. Each stands beside words that say the same, so screen readers skip them.

import type { VNode } from "preact";

const PATHS = {
  online: "M5 20v-2M10 20v-6M15 20V10M20 20V5",
  offline: "M5 20v-2M10 20v-1M15 20v-1M20 20v-1M8 4l8 8M16 4l-8 8",
  work: "M9 5H5v16h14V5h-4M9 3h6v4H9zM9 12h6M9 16h6",
  queue: "M12 15V4M7 9l5-5 5 5M4 14v6h16v-6",
  shift: "M8 8a4 4 0 108 0 4 4 0 10-8 0M4 21c0-8 16-8 16 0",
  next: "M9 5l7 7-7 7",
  back: "M15 5l-7 7 7 7",
  add: "M12 5v14M5 12h14",
  done: "M4 13l5 5L20 7",
  waiting: "M3 12a9 9 0 1018 0 9 9 0 10-18 0M12 7v5l3 3",
  alert: "M12 3L2 20h20zM12 10v4M12 17v.1",
  camera: "M3 7h4l2-3h6l2 3h4v13H3zM8.5 13a3.5 3.5 0 107 0 3.5 3.5 0 10-7 0",
  place: "M12 22C2 11 6 3 12 3s10 8 0 19zM12 10v.1",
  scan: "M4 9V4h5M15 4h5v5M20 15v5h-5M9 20H4v-5M8 12h8",
  lock: "M5 11h14v10H5zM8 11V7a4 4 0 018 0v4",
};

export type IconName = keyof typeof PATHS;

export function Icon({ name }: { name: IconName }): VNode {
  return (
    <svg viewBox="0 0 24 24" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}
