// The build copies Cedar's WebAssembly beside the scripts, and this is its path from them.

declare module "cedar.wasm" {
  const path: string;
  export default path;
}
