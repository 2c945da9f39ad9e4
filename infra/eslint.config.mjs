// Lints every JavaScript file in the repository but those listed here. Run it from the root: make lint-js
import js from "@eslint/js";
import globals from "globals";

const NOT_LINTED = [
  "audit", "basemap", "correct", "dom", "editor", "gestures", "history",
  "indicators", "lines", "main", "map", "monitor", "places", "review",
].map((name) => `flows/dashboard/static/${name}.js`);

export default [
  { ignores: [".venv/", "benchmarks/work/", "demo/", ...NOT_LINTED] },
  js.configs.recommended,
  {
    languageOptions: { sourceType: "module", globals: { ...globals.browser, L: "readonly" } },
    rules: { eqeqeq: ["error", "smart"], "no-var": "error", "prefer-const": "error" },
  },
];
