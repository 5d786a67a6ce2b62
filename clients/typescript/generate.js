// Writes src/generated/ from the OpenAPI document. Every build and lint runs it first.

import { mkdir, readFile, writeFile } from "node:fs/promises";
import openapiTS, { astToString } from "openapi-typescript";

const source = new URL("../../services/coinslot/api/openapi.json", import.meta.url);
const folder = new URL("src/generated/", import.meta.url);
const document = JSON.parse(await readFile(source, "utf8"));

// A proxied call has its backend's format, which the document doesn't know.
const paths = Object.entries(document.paths).filter(([path]) => !path.startsWith("/proxy/"));
const operations = paths.flatMap(([path, byVerb]) =>
  Object.entries(byVerb).map(([verb, operation]) => ({
    route: `${verb.toUpperCase()} ${path}`,
    ...operation,
  })),
);
const takesKey = ({ parameters }) => parameters.some(({ name }) => name === "Idempotency-Key");
const keyed = operations.filter(takesKey).map(({ route }) => route);
const byRoute = operations.map(
  ({ route, operationId }) => `  "${route}": operations["${operationId}"];`,
);

await mkdir(folder, { recursive: true });
await writeFile(new URL("openapi.ts", folder), astToString(await openapiTS(document)));
await writeFile(
  new URL("routes.ts", folder),
  `import type { operations } from "./openapi.js";

export interface Routes {
${byRoute.join("\n")}
}

export const KEYED_ROUTES: ReadonlySet<string> = new Set(${JSON.stringify(keyed, null, 2)});
`,
);
