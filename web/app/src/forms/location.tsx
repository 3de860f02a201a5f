// The input for a location. It asks for one only when the operator does, and GPS works with no network.

import type { VNode } from "preact";
import { useRef } from "preact/hooks";
import { useAction } from "../hooks.js";
import { Icon } from "../icons.js";
import { ErrorNotice, AppError } from "../components.js";
import { useStrings } from "../i18n/index.js";
import type { Coordinates } from "./answers.js";
import type { FormDraft } from "./draft.js";

/** Gives nothing if `signal` ends the wait. */
function locate(signal: AbortSignal): Promise<Coordinates | undefined> {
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
        reject(new AppError((strings) => (isRefused ? strings.locationRefused : strings.noLocation)));
      },
      { enableHighAccuracy: true, timeout: 60_000 },
    );
  });
}

export const placeText = ({ latitude, longitude, accuracy_m }: Coordinates): string =>
  `${latitude}, ${longitude} (±${accuracy_m} m)`;

export function LocationInput({ name, draft }: { name: string; draft: FormDraft }): VNode {
  const strings = useStrings();
  const { run, isBusy, error } = useAction();
  const search = useRef<AbortController | undefined>(undefined);
  const answer = draft.answers.get(name);
  const place = typeof answer === "object" && "latitude" in answer ? answer : undefined;
  const find = async (): Promise<void> => {
    search.current = new AbortController();
    const found = await draft.waitFor(locate(search.current.signal));
    if (found) draft.answer(name, found);
  };
  return (
    <>
      <ErrorNotice error={error} />
      <p role="status">{isBusy ? strings.locating : place && placeText(place)}</p>
      <div class="tiles">
        <button type="button" onClick={isBusy ? () => search.current?.abort() : run.bind(null, find)}>
          {!isBusy && <Icon name="place" />}
          {isBusy ? strings.cancel : place ? strings.locateAgain : strings.locate}
        </button>
        {place && !isBusy && (
          <button type="button" onClick={draft.answer.bind(draft, name, undefined)}>
            {strings.remove}
          </button>
        )}
      </div>
    </>
  );
}
