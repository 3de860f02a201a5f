// The input for a photo from the camera, which it makes small enough for a weak connection.

import type { VNode } from "preact";
import { useEffect, useMemo, useRef } from "preact/hooks";
import { useAction } from "../hooks.js";
import { Icon } from "../icons.js";
import { ErrorNotice, AppError } from "../components.js";
import { useStrings } from "../i18n/index.js";
import type { FormDraft } from "./draft.js";

const LONGEST_SIDE = 1600;

/** Drawing it afresh also drops what the camera wrote into the file, such as where it was taken. */
async function shrink(original: File, name: string): Promise<File> {
  const notAPhoto = new AppError((strings) => strings.notAPhoto);
  const image = await createImageBitmap(original).catch(() => Promise.reject(notAPhoto));
  const scale = Math.min(1, LONGEST_SIDE / Math.max(image.width, image.height));
  const width = Math.ceil(image.width * scale);
  const height = Math.ceil(image.height * scale);
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const context = canvas.getContext("2d");
  if (context) {
    // JPEG would make what is transparent black.
    Object.assign(context, { fillStyle: "#fff", imageSmoothingQuality: "high" }).fillRect(
      0,
      0,
      width,
      height,
    );
    context.drawImage(image, 0, 0, width, height);
  }
  image.close();
  const jpeg = await new Promise<Blob | null>((resolve) => {
    canvas.toBlob(resolve, "image/jpeg", 0.8);
  });
  if (!context || !jpeg) throw notAPhoto;
  return new File([jpeg], `${name}.jpg`, { type: jpeg.type });
}

export function PhotoInput({ name, label, draft }: { name: string; label: string; draft: FormDraft }): VNode {
  const strings = useStrings();
  const { run, isBusy, error } = useAction();
  const picker = useRef<HTMLInputElement>(null);
  const photo = draft.photos.get(name);
  const answer = draft.answers.get(name);
  const isKept = typeof answer === "object" && "kept" in answer;
  const hasPhoto = !!photo || isKept;
  const preview = useMemo(() => photo && URL.createObjectURL(photo), [photo]);
  useEffect(() => URL.revokeObjectURL.bind(URL, preview ?? ""), [preview]);
  const take = async (input: HTMLInputElement): Promise<void> => {
    const original = input.files?.[0];
    try {
      if (original) draft.attach(name, await draft.waitFor(shrink(original, name)));
    } finally {
      input.value = "";
    }
  };
  const remove = (): void => {
    if (isKept) draft.answer(name, undefined);
    draft.attach(name, undefined);
  };
  return (
    <>
      <ErrorNotice error={error} />
      {preview && <img src={preview} alt={label} />}
      {isKept && !photo && <p>{strings.photoKept}</p>}
      <div class="tiles">
        <button type="button" disabled={isBusy} onClick={() => picker.current?.click()}>
          <Icon name="camera" />
          {hasPhoto ? strings.retake : strings.takePhoto}
        </button>
        {hasPhoto && (
          <button type="button" onClick={remove}>
            {strings.remove}
          </button>
        )}
      </div>
      <input
        ref={picker}
        type="file"
        accept="image/*"
        capture="environment"
        hidden
        onChange={({ currentTarget }) => {
          run(() => take(currentTarget));
        }}
      />
    </>
  );
}
