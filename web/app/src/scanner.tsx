// Reads a QR code with the camera.

import type { VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { AppError } from "./components.js";
import { useStrings } from "./i18n/index.js";

/** Chromium has it on Android and macOS. */
declare const BarcodeDetector:
  | undefined
  | {
      getSupportedFormats(): Promise<string[]>;
      new (options: { formats: string[] }): {
        detect(video: HTMLVideoElement): Promise<{ rawValue: string }[]>;
      };
    };

type Decoder = (video: HTMLVideoElement) => Promise<string | undefined> | string | undefined;

const ownDecoder = async (): Promise<Decoder> => (await import("./qr-decoder.js")).decodeFrame;

async function chooseDecoder(): Promise<Decoder> {
  if (typeof BarcodeDetector === "undefined") return ownDecoder();
  if (!(await BarcodeDetector.getSupportedFormats()).includes("qr_code")) return ownDecoder();
  const detector = new BarcodeDetector({ formats: ["qr_code"] });
  // It fails on phones that lack the system's scanning service.
  return (video) =>
    detector.detect(video).then(
      ([code]) => code?.rawValue,
      async () => (await ownDecoder())(video),
    );
}

async function scan(video: HTMLVideoElement, signal: AbortSignal): Promise<string | undefined> {
  const wanted = { video: { facingMode: "environment", width: { ideal: 1280 } } };
  const stream = await navigator.mediaDevices.getUserMedia(wanted).catch(() => {
    throw new AppError((strings) => strings.noCamera);
  });
  try {
    video.srcObject = stream;
    await video.play();
    const decode = await chooseDecoder();
    while (!signal.aborted) {
      const text = video.videoWidth > 0 ? await decode(video) : undefined;
      if (text) return text;
      await new Promise((resolve) => setTimeout(resolve, 150));
    }
    return undefined;
  } finally {
    for (const track of stream.getTracks()) track.stop();
  }
}

/**
 * Calls `onEnd` once, with a settled promise. That gives the code's text, or rejects with why there is none.
 */
export function Scanner({ onEnd }: { onEnd: (ended: Promise<string | undefined>) => void }): VNode {
  const video = useRef<HTMLVideoElement>(null);
  useEffect(() => {
    const shown = new AbortController();
    const scanning = video.current ? scan(video.current, shown.signal) : Promise.resolve(undefined);
    const ended = (): void => {
      if (!shown.signal.aborted) onEnd(scanning);
    };
    scanning.then(ended, ended);
    return shown.abort.bind(shown);
  }, []);
  return <video ref={video} muted playsInline aria-label={useStrings().cameraView} />;
}
