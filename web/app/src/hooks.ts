// How screens ask the agent, and act through it.

import type { Agent, AgentEvent } from "@fieldpass/agent";
import { createContext } from "preact";
import { useContext, useEffect, useRef, useState } from "preact/hooks";
import { coalesced } from "./observable.js";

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

/** Asks now, and again after each such event. `ask` is taken once: give its component a `key` to change it. */
export function useQuery<T>(
  after: AgentEvent["type"] | undefined,
  ask: (agent: Agent) => Promise<T>,
): Query<T> {
  const agent = useAgent();
  const [query, setQuery] = useState<Query<T>>({});
  useEffect(() => {
    const refresh = coalesced(async () => {
      try {
        setQuery({ value: await ask(agent) });
      } catch (error) {
        setQuery(({ value }) => ({ value, error }));
      }
    });
    void refresh();
    return agent.subscribe(({ type }) => {
      if (type === after) void refresh();
    });
  }, [agent]);
  return query;
}

export interface Action {
  isBusy: boolean;
  error: unknown;
  /** Does nothing while an earlier call is running, since a gloved thumb presses twice. */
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
