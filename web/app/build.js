// Builds the app into a folder that the hub serves: `node build.js [FOLDER]`.

import { createHash } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, extname, join, relative, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";
import * as esbuild from "esbuild";

const HERE = import.meta.dirname;
const COMMON = {
  absWorkingDir: HERE,
  bundle: true,
  minify: true,
  charset: "utf8",
  target: ["chrome111", "safari16.4", "firefox115"],
  legalComments: "none",
  metafile: true,
  write: false,
};

// Less memory gives shorter blocks, each with its own codes. These scripts come out smallest at 6.
const GZIP = { level: 9, memLevel: 6 };

// Its package does not export it.
const CEDAR = fileURLToPath(
  new URL("cedar_wasm_bg.wasm", import.meta.resolve("@cedar-policy/cedar-wasm/web")),
);

const sha256 = (content) => createHash("sha256").update(content);

/** The licence of each package that is in the bundles. */
function licences({ metafile }) {
  const inputs = Object.keys(metafile.inputs);
  const folders = new Set(inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []));
  const texts = [...folders].sort().map((folder) => {
    const name = readdirSync(join(HERE, folder)).find((file) => /^licen[sc]e/i.test(file));
    const read = (file) => readFileSync(join(HERE, folder, file), "utf8");
    // Cedar's package only names its licence. The text comes with `qr`, which has the same one.
    const text = name ? read(name) : `Licensed under ${JSON.parse(read("package.json")).license}.\n`;
    return `${folder.split("node_modules/").at(-1)}\n\n${text}`;
  });
  return texts.join("\n\n");
}

/** `banner` is put before each script, which makes a different release. */
export async function build(folder, { banner = "" } = {}) {
  const page = await esbuild.build({
    ...COMMON,
    entryPoints: ["src/main.tsx", "src/style.css", "worker/with-sync.ts"],
    format: "esm",
    splitting: true,
    outdir: "assets",
    entryNames: "[name]-[hash]",
    alias: { "cedar.wasm": CEDAR },
    loader: { ".wasm": "file" },
    banner: { js: banner },
  });
  const files = new Map(page.outputFiles.map(({ path, contents }) => [relative(HERE, path), contents]));
  for (const name of readdirSync(join(HERE, "public")))
    files.set(name, readFileSync(join(HERE, "public", name)));
  const built = (source) =>
    Object.entries(page.metafile.outputs).find(([, made]) => made.entryPoint === source)[0];
  const html = String(files.get("index.html")).replace(/src\/(main\.tsx|style\.css)/g, built);
  files.set("index.html", html);

  // An installed app has its own copy of the large icons.
  const offline = [...files].filter(([name]) => extname(name) !== ".png");
  const digests = offline.map(([name, content]) => [
    `./${name.replace(/^index\.html$/, "")}`,
    `sha256-${sha256(content).digest("base64")}`,
  ]);
  const extras = [
    built("../agent/dist/cedar/index.js"),
    ...[...files.keys()].filter((name) => extname(name) === ".wasm"),
  ];
  const isExtra = ([path]) => extras.includes(path.slice("./".length));
  const release = JSON.stringify({
    name: sha256(digests.join()).digest("hex").slice(0, 16),
    files: Object.fromEntries(digests.filter((file) => !isExtra(file))),
    extras: Object.fromEntries(digests.filter(isExtra)),
  });
  const contents = `import { serveFiles } from "./worker/files.ts"; serveFiles(${release});`;
  const worker = await esbuild.build({ ...COMMON, stdin: { contents, resolveDir: HERE }, format: "iife" });
  files.set("sw.js", worker.outputFiles[0].contents);
  files.set("sw-sync.js", `import{start}from"./${built("worker/with-sync.ts")}";start(${release});\n`);
  files.set("licences.txt", licences(page));

  rmSync(join(folder, "assets"), { recursive: true, force: true });
  for (const [name, content] of files) {
    const path = join(folder, name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, content);
    if (extname(name) !== ".png") writeFileSync(`${path}.gz`, gzipSync(content, GZIP));
  }
}

if (process.argv[1] === import.meta.filename) await build(resolve(process.argv[2] ?? join(HERE, "dist")));
