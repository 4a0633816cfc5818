import js from '@eslint/js';
import globals from 'globals';

export default [
  js.configs.recommended,
  { files: ['console/**'], languageOptions: { globals: { ...globals.browser, uPlot: 'readonly' } } },
  { files: ['tests/**'], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
];
