// Holds the dashboards to the types that Grafana publishes in @grafana/schema.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync } from 'node:fs';

import { Ajv } from 'ajv';
import { createGenerator } from 'ts-json-schema-generator';

const ajv = new Ajv({ allErrors: true, strict: false });

function checker(file, type) {
  const path = `node_modules/@grafana/schema/dist/types/raw/${file}/x/types.gen.d.ts`;
  const validate = ajv.compile(createGenerator({ path, skipTypeCheck: true }).createSchema(type));
  return (value, where) => assert.ok(validate(value), `${where}: ${ajv.errorsText(validate.errors)}`);
}

const check = { dashboard: checker('dashboard', 'Dashboard'), panel: checker('dashboard', 'Panel') };
const options = {
  stat: checker('composable/stat/panelcfg', 'Options'),
  timeseries: checker('composable/timeseries/panelcfg', 'Options'),
};

const files = readdirSync('grafana/dashboards');
for (const file of files) {
  const dashboard = JSON.parse(readFileSync(`grafana/dashboards/${file}`, 'utf8'));
  for (const panel of dashboard.panels) {
    check.panel(panel, `${file}: ${panel.title}`);
    options[panel.type](panel.options, `${file}: ${panel.title}`);
    assert.equal(panel.datasource.uid, '${datasource}');
  }
  check.dashboard(dashboard, file);
  assert.deepEqual(
    dashboard.templating.list.slice(0, 2).map(({ name }) => name),
    ['datasource', 'site'],
  );
  assert.throws(() => check.panel({ ...dashboard.panels[0], gridPos: { x: 'left' } }, 'a broken panel'));
}
assert.equal(files.length, 4);
