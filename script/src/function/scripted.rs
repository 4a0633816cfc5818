//! A function in Rhai. The script has a thread of its own, and asks the calling one for whatever it does to its call.

use std::cell::RefCell;
use std::sync::mpsc::{Sender, channel};

use rhai::{Array, Dynamic, Engine, EvalAltResult};

use crate::script::thrown;
use crate::{Call, Failure, Function, Script, from_json, on_large_stack, to_json};

type Favour = Box<dyn FnOnce(&mut Call<'_>) + Send>;
type Outcome<T> = Result<T, Box<EvalAltResult>>;

thread_local! {
    /// It closes when the script has ended.
    static CALLER: RefCell<Option<Sender<Favour>>> = const { RefCell::new(None) };
}

/// Hangs up, also after a panic.
struct Connection;

impl Drop for Connection {
    fn drop(&mut self) {
        CALLER.take();
    }
}

pub(crate) struct ScriptedFunction(Script);

impl ScriptedFunction {
    pub(crate) fn compile(source: &str) -> Result<Self, String> {
        let script = Script::compile(source, equip)?;
        if script.defines("run", 2) { Ok(Self(script)) } else { Err("it must define `fn run(keys, args)`".into()) }
    }
}

impl Function for ScriptedFunction {
    fn run(&self, call: &mut Call<'_>) -> Result<(), Failure> {
        let ((caller, favours), keys, args) = (channel::<Favour>(), call.keys(), call.args());
        let work = move || {
            let _connection = (CALLER.set(Some(caller)), Connection);
            let keys: Array = keys.iter().map(|key| key.as_str().into()).collect();
            let result = self.0.call("run", (keys, from_json(Some(args))?)).map_err(|error| thrown(&error))?;
            (!result.is_unit()).then(|| to_json(&result)).transpose()
        };
        let result = on_large_stack(work, || favours.into_iter().for_each(|favour| favour(call)))?;
        result.map_or(Ok(()), |result| call.emit(&result))
    }
}

fn ask<T: Send + 'static>(work: impl FnOnce(&mut Call<'_>) -> Result<T, Failure> + Send + 'static) -> Outcome<T> {
    let (answer, outcome) = channel();
    let favour: Favour = Box::new(move |call| drop(answer.send(work(call))));
    CALLER.with_borrow(|caller| drop(caller.as_ref().map(|caller| caller.send(favour))));
    outcome.recv().unwrap_or_else(|gone| Err(gone.into())).map_err(raise)
}

fn raise(cause: Failure) -> Box<EvalAltResult> {
    cause.to_string().into()
}

/// Does something to a key of a region, or of the call's own.
fn at<T: Send + 'static>(
    region: Option<&str>,
    key: &str,
    work: impl FnOnce(&mut Call<'_>, &str, &str) -> Result<T, Failure> + Send + 'static,
) -> Outcome<T> {
    let (region, key) = (region.map(str::to_owned), key.to_owned());
    ask(move |call| work(call, region.as_deref().or(call.region()).unwrap_or_default(), &key))
}

fn equip(engine: &mut Engine) {
    fn read(region: Option<&str>, key: &str) -> Outcome<Option<String>> {
        at(region, key, |call, region, key| call.get(region, key))
    }
    add_keyed(engine, "get", |region, key| from_json(read(region, key)?.as_deref()).map_err(raise));
    add_keyed(engine, "exists", |region, key| Ok(read(region, key)?.is_some().into()));
    add_keyed(engine, "destroy", |region, key| {
        at(region, key, |call, region, key| call.destroy(region, key)).map(Dynamic::from)
    });
    add_write(engine, "put", |call, region, key, value| call.put(region, key, value));
    add_write(engine, "patch", |call, region, key, patch| call.patch(region, key, patch));
    engine.register_fn("emit", |result: Dynamic| {
        let result = to_json(&result).map_err(raise)?;
        ask(move |call| call.emit(&result))
    });
    engine.register_fn("member", || ask(|call| Ok(call.member().to_owned())));
    engine.register_fn("region", || ask(|call| Ok(call.region().unwrap_or_default().to_owned())));
}

/// One that takes a key, with or without a region before it.
fn add_keyed(engine: &mut Engine, name: &str, work: fn(Option<&str>, &str) -> Outcome<Dynamic>) {
    engine.register_fn(name, move |key: &str| work(None, key));
    engine.register_fn(name, move |region: &str, key: &str| work(Some(region), key));
}

/// One that also takes a value.
fn add_write(engine: &mut Engine, name: &str, work: fn(&mut Call<'_>, &str, &str, &str) -> Result<(), Failure>) {
    let write = move |region: Option<&str>, key: &str, value: &Dynamic| {
        let value = to_json(value).map_err(raise)?;
        at(region, key, move |call, region, key| work(call, region, key, &value))
    };
    engine.register_fn(name, move |key: &str, value: Dynamic| write(None, key, &value));
    engine.register_fn(name, move |region: &str, key: &str, value: Dynamic| write(Some(region), key, &value));
}
