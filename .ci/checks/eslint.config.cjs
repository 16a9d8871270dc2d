// The console is plain browser modules, with no build step.
const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  js.configs.recommended,
  { languageOptions: { ecmaVersion: "latest", sourceType: "module", globals: globals.browser } },
  { files: ["**/*.cjs"], languageOptions: { sourceType: "commonjs" } },
];
