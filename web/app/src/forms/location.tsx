// Where the phone is, when the operator asks. Satellites need no signal.

import type { VNode } from "preact";
import { useRef } from "preact/hooks";
import { useAction } from "../hooks.js";
import { Icon } from "../icons.js";
import { Problem, Trouble } from "../components.js";
import { useWords } from "../i18n/index.js";
import type { Place } from "./answers.js";
import type { FormDraft } from "./draft.js";

/** Gives nothing if `signal` ends the wait. */
function locate(signal: AbortSignal): Promise<Place | undefined> {
  return new Promise((resolve, reject) => {
    signal.addEventListener("abort", resolve.bind(null, undefined));
    navigator.geolocation.getCurrentPosition(
      ({ coords: { latitude, longitude, accuracy } }) => {
        const rounded = (degrees: number): number => Number(degrees.toFixed(6));
        resolve({
          latitude: rounded(latitude),
          longitude: rounded(longitude),
          accuracy_m: Math.ceil(accuracy),
        });
      },
      ({ code }) => {
        const isRefused = code === GeolocationPositionError.PERMISSION_DENIED;
        reject(new Trouble((words) => (isRefused ? words.locationRefused : words.noLocation)));
      },
      { enableHighAccuracy: true, timeout: 60_000 },
    );
  });
}

export function LocationInput({ name, draft }: { name: string; draft: FormDraft }): VNode {
  const words = useWords();
  const { run, isBusy, error } = useAction();
  const search = useRef<AbortController | undefined>(undefined);
  const answer = draft.answers.get(name);
  const place = typeof answer === "object" ? answer : undefined;
  const find = async (): Promise<void> => {
    search.current = new AbortController();
    const found = await draft.waitFor(locate(search.current.signal));
    if (found) draft.answer(name, found);
  };
  return (
    <>
      <Problem error={error} />
      <p role="status">
        {isBusy ? words.locating : place && `${place.latitude}, ${place.longitude} (±${place.accuracy_m} m)`}
      </p>
      <div class="tiles">
        <button type="button" onClick={isBusy ? () => search.current?.abort() : run.bind(null, find)}>
          {!isBusy && <Icon name="place" />}
          {isBusy ? words.cancel : place ? words.locateAgain : words.locate}
        </button>
        {place && !isBusy && (
          <button type="button" onClick={draft.answer.bind(draft, name, undefined)}>
            {words.remove}
          </button>
        )}
      </div>
    </>
  );
}
