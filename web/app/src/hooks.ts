// Hooks through which screens query the agent and run actions.

import { AgentError, type Agent, type AgentEvent } from "@fieldpass/agent";
import { createContext } from "preact";
import { useContext, useEffect, useRef, useState } from "preact/hooks";
import { coalesced } from "./coalesce.js";

export const AgentContext = createContext<Agent | undefined>(undefined);

export function useAgent(): Agent {
  const agent = useContext(AgentContext);
  if (!agent) throw new Error("This screen is outside the app.");
  return agent;
}

export interface Query<T> {
  value?: T;
  error?: unknown;
}

/**
 * Runs `ask` now, and again after each event of a type in `after`. Only the first `ask` is used, so give the
 * component a new `key` to change it.
 */
export function useQuery<T>(
  after: AgentEvent["type"] | AgentEvent["type"][] | undefined,
  ask: (agent: Agent) => Promise<T>,
): Query<T> {
  const agent = useAgent();
  const [query, setQuery] = useState<Query<T>>({});
  useEffect(() => {
    const refresh = coalesced(async () => {
      try {
        setQuery({ value: await ask(agent) });
      } catch (error) {
        // The app is about to show the screen for its new state, so this one keeps still until then.
        const hasLostAccess = error instanceof AgentError && error.kind === "not_allowed";
        setQuery((last) => (hasLostAccess && last.value !== undefined ? last : { value: last.value, error }));
      }
    });
    void refresh();
    return agent.subscribe(({ type }) => {
      if ([after].flat().includes(type)) void refresh();
    });
  }, [agent]);
  return query;
}

/** For what depends on both the queue and the reviews, which come as documents. */
export const useCaptureQuery = <T>(ask: (agent: Agent) => Promise<T>): Query<T> =>
  useQuery(["changed", "documents"], ask);

export interface Action {
  isBusy: boolean;
  error: unknown;
  /** Does nothing while an earlier call is running, since an operator in gloves may press twice. */
  run: (work: () => Promise<unknown>) => void;
}

export function useAction(): Action {
  const isRunning = useRef(false);
  const [state, setState] = useState({ isBusy: false, error: undefined as unknown });
  const run = (work: () => Promise<unknown>): void => {
    if (isRunning.current) return;
    isRunning.current = true;
    setState({ isBusy: true, error: undefined });
    const finish = (error?: unknown): void => {
      isRunning.current = false;
      setState({ isBusy: false, error });
    };
    work().then(() => {
      finish();
    }, finish);
  };
  return { ...state, run };
}
