//! Code that runs where the data is.

mod scripted;

use tidegate_event::json;

pub(crate) use self::scripted::ScriptedFunction;
use crate::Failure;
use crate::script::contain;

/// Of one call. They are kept in the log, so that a call which is sent again is not run again.
const MAX_RESULT_BYTES: usize = 1 << 20;

/// A function, for a `[function]` table that has `custom = NAME`.
///
/// A call on keys runs on their shard's write path, so it must be quick. After an error or a panic, none of its writes
/// is made.
pub trait Function: Send + Sync + 'static {
    /// Does the work of one call.
    fn run(&self, call: &mut Call<'_>) -> Result<(), Failure>;
}

/// The entries that a call can reach, with its own writes on top. An error says why one is out of reach.
pub trait Workspace {
    fn get(&mut self, region: &str, key: &str) -> Result<Option<String>, String>;
    /// The value is checked and compact. None destroys.
    fn set(&mut self, region: &str, key: &str, value: Option<Vec<u8>>) -> Result<(), String>;
    /// As `set`, with the result of a patch, which keeps the entry's deadline.
    fn set_patched(&mut self, region: &str, key: &str, value: Vec<u8>) -> Result<(), String> {
        self.set(region, key, Some(value))
    }
}

/// What a function is called with.
#[derive(Clone, Copy, Debug)]
pub struct Invocation<'a> {
    pub args: &'a str,
    pub region: Option<&'a str>,
    pub keys: &'a [String],
    pub member: &'a str,
    pub is_repeated: bool,
}

impl Invocation<'_> {
    /// Gives the results, each as compact JSON, or why the function has failed.
    pub fn run(self, function: &dyn Function, workspace: Option<&mut dyn Workspace>) -> Result<Vec<String>, String> {
        let workspace = workspace.map(|workspace| workspace as &mut dyn Workspace);
        let mut call = Call { invocation: self, workspace, results: Vec::new(), result_bytes: 0 };
        contain(|| function.run(&mut call)).map(|()| call.results)
    }
}

/// One call of a [`Function`]. Values are JSON.
///
/// It can reach its own keys, and those that are colocated with them in any region, as far as the caller's token
/// allows. A call on a member has no keys.
pub struct Call<'a> {
    invocation: Invocation<'a>,
    workspace: Option<&'a mut dyn Workspace>,
    results: Vec<String>,
    result_bytes: usize,
}

impl<'a> Call<'a> {
    /// The caller's arguments; `null` if it gave none.
    pub fn args(&self) -> &'a str {
        self.invocation.args
    }

    /// The region of its keys, unless it runs on a member.
    pub fn region(&self) -> Option<&'a str> {
        self.invocation.region
    }

    /// The keys that it is called for.
    pub fn keys(&self) -> &'a [String] {
        self.invocation.keys
    }

    /// The member that it runs on.
    pub fn member(&self) -> &'a str {
        self.invocation.member
    }

    /// Whether an earlier attempt at this call may have run.
    pub fn is_possible_duplicate(&self) -> bool {
        self.invocation.is_repeated
    }

    /// The key's value, after the call's own writes.
    pub fn get(&mut self, region: &str, key: &str) -> Result<Option<String>, Failure> {
        Ok(self.workspace()?.get(region, key)?)
    }

    /// Writes a value, once the function has returned.
    pub fn put(&mut self, region: &str, key: &str, value: &str) -> Result<(), Failure> {
        Ok(self.workspace()?.set(region, key, Some(json::compact(value.as_bytes())?.into_owned()))?)
    }

    /// As [`put`](Self::put), with a JSON Merge Patch. The entry keeps its deadline, unless its region gives another.
    pub fn patch(&mut self, region: &str, key: &str, patch: &str) -> Result<(), Failure> {
        let old = self.get(region, key)?;
        let value = json::merge_patch(old.as_deref().map(str::as_bytes), &json::compact(patch.as_bytes())?)?;
        Ok(self.workspace()?.set_patched(region, key, value)?)
    }

    /// Destroys an entry, once the function has returned.
    pub fn destroy(&mut self, region: &str, key: &str) -> Result<(), Failure> {
        Ok(self.workspace()?.set(region, key, None)?)
    }

    /// Adds a result. The caller gets it once the call's writes are on disk.
    pub fn emit(&mut self, result: &str) -> Result<(), Failure> {
        let result = json::compact(result.as_bytes())?;
        self.result_bytes += result.len() + size_of::<u64>();
        if self.result_bytes > MAX_RESULT_BYTES {
            return Err("the results of one call are over the limit of 1 MiB".into());
        }
        self.results.push(String::from_utf8_lossy(&result).into_owned());
        Ok(())
    }

    fn workspace(&mut self) -> Result<&mut (dyn Workspace + 'a), Failure> {
        Ok(self.workspace.as_deref_mut().ok_or("a function that runs on a member cannot reach entries")?)
    }
}
