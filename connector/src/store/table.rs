//! How a table's rows stand for a region's entries, whichever the database.

use tidegate_event::json;
use tidegate_region::Layout;

#[derive(Clone, Debug, Default)]
pub(super) struct Column {
    pub(super) name: String,
    /// Its type, with a length or a precision.
    pub(super) declared: String,
    /// Its type without, so that a cast to it cuts nothing off.
    pub(super) bare: String,
    pub(super) is_primary: bool,
    pub(super) is_generated: bool,
}

impl Column {
    /// From a row that has the fields in their order.
    pub(super) fn new((name, declared, bare, is_primary, is_generated): (String, String, String, bool, bool)) -> Self {
        Self { name, declared, bare, is_primary, is_generated }
    }
}

#[derive(Debug)]
pub(super) struct Table {
    /// Quoted.
    pub(super) name: String,
    pub(super) key: Column,
    /// The columns that make a value: one that holds all of it, or one for each of the `fields`.
    pub(super) columns: Vec<Column>,
    pub(super) fields: Option<Vec<String>>,
    drops_unknown_fields: bool,
}

pub(super) fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

impl Table {
    /// Of the columns that the database has described.
    pub(super) fn new(name: String, layout: &Layout, mut described: Vec<Column>) -> Result<Self, String> {
        described.iter_mut().for_each(|column| column.is_generated |= layout.generated.contains(&column.name));
        let find = |wanted: &str| {
            let names = || Vec::from_iter(described.iter().map(|column| quoted(&column.name))).join(", ");
            let found = described.iter().find(|column| column.name == wanted).cloned();
            found.ok_or_else(|| format!("table {name} has no column {}; it has {}", quoted(wanted), names()))
        };
        layout.generated.iter().try_for_each(|column| find(column).map(drop))?;
        let key = match (&layout.key_column, &Vec::from_iter(described.iter().filter(|column| column.is_primary))[..]) {
            (Some(key), _) => find(key)?,
            (None, [primary]) => Column::clone(primary),
            (None, _) => {
                return Err(format!(
                    "table {name} has no primary key of one column; name a unique one in `key-column`"
                ));
            }
        };
        let is_default = layout.columns.is_empty() && key.name == "key" && find("value").is_ok();
        let (fields, columns) = match layout.value_column.as_deref().or(is_default.then_some("value")) {
            Some(value) => (None, vec![find(value)?]),
            None if layout.columns.is_empty() => {
                (Some(described.iter().map(|column| column.name.clone()).collect()), described.clone())
            }
            None => {
                let columns = layout.columns.values().map(|column| find(column)).collect::<Result<_, _>>()?;
                (Some(layout.columns.keys().cloned().collect()), columns)
            }
        };
        Ok(Self { name, key, columns, fields, drops_unknown_fields: layout.drops_unknown_fields })
    }

    pub(super) fn written(&self) -> impl Iterator<Item = &Column> + Clone {
        self.columns.iter().filter(|column| self.is_written(column))
    }

    pub(super) fn generates(&self) -> bool {
        self.columns.iter().any(|column| column.is_generated && column.name != self.key.name)
    }

    /// The start of an upsert, up to its rows, and the rest after them.
    pub(super) fn upsert(&self) -> [String; 2] {
        let (key, names) = (quoted(&self.key.name), Vec::from_iter(self.written().map(|column| quoted(&column.name))));
        let updates = Vec::from_iter(names.iter().map(|name| format!("{name} = excluded.{name}"))).join(", ");
        let action = if names.is_empty() { "NOTHING".into() } else { format!("UPDATE SET {updates}") };
        let listed = [vec![key.clone()], names].concat().join(", ");
        [format!("INSERT INTO {} ({listed})", self.name), format!("ON CONFLICT ({key}) DO {action}")]
    }

    /// The JSON for each of the [`written`](Self::written) columns. A field that is absent is null.
    pub(super) fn split<'a>(&self, key: &str, value: &'a [u8]) -> Result<Vec<&'a [u8]>, String> {
        let Some(fields) = &self.fields else { return Ok(vec![value]) };
        if !value.starts_with(b"{") {
            return Err(format!("the value is not an object, and table {} has a column for each field", self.name));
        }
        let mut cells = vec![&b"null"[..]; fields.len()];
        for (name, cell) in json::members(value) {
            let shown = || String::from_utf8_lossy(name);
            match fields.iter().position(|field| json::is_named(name, field)) {
                Some(at) if self.columns[at].name == self.key.name && json::key_text(cell).as_deref() != Some(key) => {
                    return Err(format!("field {:.80} stands for the key, and is not equal to it", shown()));
                }
                Some(at) => cells[at] = cell,
                None if self.drops_unknown_fields => {}
                None => {
                    return Err(format!(
                        "field {:.80} has no column in table {}; `unknown-fields = \"drop\"` leaves such fields out",
                        shown(),
                        self.name
                    ));
                }
            }
        }
        Ok(cells
            .into_iter()
            .zip(&self.columns)
            .filter(|(_, column)| self.is_written(column))
            .map(|(cell, _)| cell)
            .collect())
    }

    /// The value of a row, from the JSON of each of the `columns`.
    pub(super) fn join(&self, cells: impl Iterator<Item = Result<Vec<u8>, String>>) -> Result<Vec<u8>, String> {
        let mut value = Vec::new();
        for (at, (cell, column)) in cells.zip(&self.columns).enumerate() {
            let within = |cause: String| format!("column {}: {cause}", quoted(&column.name));
            if let Some(fields) = &self.fields {
                value.push(if at == 0 { b'{' } else { b',' });
                json::append_string(&mut value, &fields[at]);
                value.push(b':');
            }
            value.extend_from_slice(&json::compact(&cell.map_err(within)?).map_err(|cause| within(cause.to_string()))?);
        }
        if self.fields.is_some() {
            value.push(b'}');
            json::compact(&value).map_err(|cause| cause.to_string())?;
        }
        Ok(value)
    }

    fn is_written(&self, column: &Column) -> bool {
        !column.is_generated && column.name != self.key.name
    }
}
