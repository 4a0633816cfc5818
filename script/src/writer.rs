//! Code that may veto or amend a write before it commits.

use rhai::{Array, Dynamic, Map};
use tidegate_event::{Context, Op, json};

use crate::script::{contain, thrown};
use crate::{Failure, Script, from_json, on_large_stack, to_json};

/// A check on the writes that are made to a region at this site. Writes from other sites have passed their own.
///
/// It runs on a shard's write path, so it must be quick. An error or a panic is a veto, whose text the caller gets.
/// A write that it has accepted may still fail, so it should have no effects of its own.
pub trait Writer: Send + Sync + 'static {
    /// Is given each write, also those of a transaction.
    fn before_write(&self, _write: &mut PendingWrite) -> Result<(), Failure> {
        Ok(())
    }

    /// Is then given all the writes of a transaction or a function that writes to the region.
    fn before_commit(&self, _writes: &mut [PendingWrite]) -> Result<(), Failure> {
        Ok(())
    }
}

/// A write that is about to commit. Values are JSON.
#[derive(Clone, Debug)]
pub struct PendingWrite {
    context: Context,
    key: String,
    op: Op,
    old: Option<String>,
    value: Option<String>,
}

/// It is no method, since those are part of the embedding API.
pub fn pending_write(context: &Context, key: &str, op: Op, old: Option<&[u8]>, value: Option<&[u8]>) -> PendingWrite {
    let [old, value] = [old, value].map(|json| json.map(|json| String::from_utf8_lossy(json).into_owned()));
    PendingWrite { context: context.clone(), key: key.into(), op, old, value }
}

impl PendingWrite {
    /// The region.
    pub fn region(&self) -> &str {
        self.context.source.region.as_str()
    }

    /// The key.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// `create`, `update`, `destroy` or `invalidate`.
    pub fn op(&self) -> &str {
        self.op.as_str()
    }

    /// The value that it replaces.
    pub fn old(&self) -> Option<&str> {
        self.old.as_deref()
    }

    /// The new value, with any patch applied.
    pub fn value(&self) -> Option<&str> {
        self.value.as_deref()
    }

    /// The name that the caller gave itself.
    pub fn client(&self) -> Option<&str> {
        self.context.client.as_deref()
    }

    /// The context that the caller attached.
    pub fn meta(&self) -> Option<&str> {
        self.context.meta.as_deref()
    }

    /// Replaces the new value. It fails if that is no JSON within the limits, or if the write leaves no value.
    pub fn amend(&mut self, value: &str) -> Result<(), Failure> {
        let own = self.value.as_mut().ok_or("a write that leaves no value cannot be given one")?;
        *own = String::from_utf8_lossy(&json::compact(value.as_bytes())?).into_owned();
        Ok(())
    }
}

/// The error is the veto.
pub fn vet(writer: &dyn Writer, write: &mut PendingWrite) -> Result<(), String> {
    contain(|| writer.before_write(write))
}

pub fn vet_transaction(writer: &dyn Writer, writes: &mut [PendingWrite]) -> Result<(), String> {
    let names = |writes: &[PendingWrite]| {
        Vec::from_iter(writes.iter().map(|write| (write.context.clone(), write.key.clone(), write.op)))
    };
    let before = names(writes);
    contain(|| writer.before_commit(writes))?;
    if names(writes) == before { Ok(()) } else { Err("it has moved the writes about".into()) }
}

pub(crate) struct ScriptedWriter(Script);

impl ScriptedWriter {
    pub(crate) fn compile(source: &str) -> Result<Self, String> {
        let script = Script::compile(source, |_| {})?;
        match script.defines("before_write", 1) || script.defines("before_commit", 1) {
            true => Ok(Self(script)),
            false => Err("it must define `fn before_write(write)` or `fn before_commit(writes)`".into()),
        }
    }

    fn run(
        &self,
        name: &str,
        work: impl FnOnce(&dyn Fn(Dynamic) -> Result<Dynamic, Failure>) -> Result<(), Failure> + Send,
    ) -> Result<(), Failure> {
        let call = |argument: Dynamic| match self.0.call(name, (argument,)).map_err(|error| thrown(&error))? {
            answer if answer.as_bool() == Ok(false) => Err("it has returned false".into()),
            answer if answer.is_bool() => Ok(Dynamic::UNIT),
            answer => Ok(answer),
        };
        if self.0.defines(name, 1) { on_large_stack(|| work(&call), || {}) } else { Ok(()) }
    }
}

impl Writer for ScriptedWriter {
    fn before_write(&self, write: &mut PendingWrite) -> Result<(), Failure> {
        self.run("before_write", |call| take_answer(call(describe(write)?)?, write))
    }

    fn before_commit(&self, writes: &mut [PendingWrite]) -> Result<(), Failure> {
        self.run("before_commit", |call| {
            let answer = call(writes.iter().map(describe).collect::<Result<Array, _>>()?.into())?;
            if answer.is_unit() {
                return Ok(());
            }
            let answers = answer.into_array().ok().filter(|answers| answers.len() == writes.len());
            let answers =
                answers.ok_or("`before_commit` must return nothing, or an array with an item for each write")?;
            answers.into_iter().zip(writes).try_for_each(|(answer, write)| take_answer(answer, write))
        })
    }
}

fn describe(write: &PendingWrite) -> Result<Dynamic, Failure> {
    let fields: [(&str, Dynamic); 7] = [
        ("region", write.region().into()),
        ("key", write.key().into()),
        ("op", write.op().into()),
        ("old", from_json(write.old())?),
        ("value", from_json(write.value())?),
        ("client", write.client().map_or(Dynamic::UNIT, Into::into)),
        ("meta", from_json(write.meta())?),
    ];
    Ok(fields.into_iter().map(|(name, value)| (name.into(), value)).collect::<Map>().into())
}

/// A value that comes back untouched stays exactly as it was written.
fn take_answer(answer: Dynamic, write: &mut PendingWrite) -> Result<(), Failure> {
    if answer.is_unit() {
        return Ok(());
    }
    let answer = answer.try_cast::<Map>().unwrap_or_default();
    if let Some(patch) = answer.get("patch") {
        let patched = json::merge_patch(write.value().map(str::as_bytes), to_json(patch)?.as_bytes())?;
        return if write.value.is_some() { write.amend(str::from_utf8(&patched)?) } else { Ok(()) };
    }
    let value = to_json(answer.get("value").ok_or("it must return nothing, #{ value: … } or #{ patch: … }")?)?;
    if value == to_json(&from_json(write.value())?)? { Ok(()) } else { write.amend(&value) }
}
