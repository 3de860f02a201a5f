// On its own, so that a bundler can load the WebAssembly only when a PIN is used.

export { argon2id } from "hash-wasm";
