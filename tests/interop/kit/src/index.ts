// Real hubs, providers, browsers, phones and apps on loopback, for the Node tests and the benchmark.

export * from "./admin.js";
export * from "./browser.js";
export * from "./chromium.js";
export * from "./client.js";
export * from "./company.js";
export * from "./examples.js";
export * from "./hub.js";
export * from "./phone.js";
export * from "./scope.js";
export * from "./stand-in-hub.js";
export * from "./upstream.js";
export * from "./waiting.js";
