// For browsers that cannot read a QR code themselves. It is loaded only when the camera opens.

import decodeQR from "qr/decode.js";

const canvas = document.createElement("canvas");

export function decodeFrame(video: HTMLVideoElement): string | undefined {
  const width = video.videoWidth;
  const height = video.videoHeight;
  Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context?.drawImage(video, 0, 0);
  try {
    return context ? decodeQR(context.getImageData(0, 0, width, height)) : undefined;
  } catch {
    // This frame has no code that can be read.
    return undefined;
  }
}
