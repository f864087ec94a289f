// The scripts of the dashboard and of the tests' web page. `.ci/run` installs ESLint into target/eslint.
import { createRequire } from "node:module";

const require = createRequire(new URL("target/eslint/", import.meta.url));

export default [
  require("@eslint/js").configs.recommended,
  { languageOptions: { globals: require("globals").browser } },
];
