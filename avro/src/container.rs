//! Object container files.

use std::cell::Cell;
use std::io::{self, Read, Write};
use std::rc::Rc;

use apache_avro::{Codec, DeflateSettings, Reader, Writer};

use crate::schema::set_limits;
use crate::{Schema, to_json};

/// How a container file begins.
pub const MAGIC: &[u8; 4] = b"Obj\x01";

/// apache-avro ends without an error at an empty block, and where a file is cut within a block's count. What has
/// been read meanwhile tells those from the end.
struct Watched<R> {
    source: R,
    /// How many bytes have been read, and whether the end has been met.
    progress: Rc<Cell<(u64, bool)>>,
}

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.progress.update(|(read, _)| (read + count as u64, count == 0 && !buffer.is_empty()));
        Ok(count)
    }
}

pub struct ContainerReader<R> {
    values: Reader<'static, Watched<R>>,
    progress: Rc<Cell<(u64, bool)>>,
    schema: Schema,
}

impl<R: Read> ContainerReader<R> {
    pub fn new(source: R) -> Result<Self, String> {
        set_limits();
        let progress = Rc::default();
        let values = Reader::new(Watched { source, progress: Rc::clone(&progress) });
        let values = values.map_err(|cause| format!("the file's header is not Avro that can be read: {cause}"))?;
        Ok(Self { schema: Schema::new(values.writer_schema().clone(), None)?, values, progress })
    }

    /// The one that the file was written with.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// The next record as JSON, as `reader` has it.
    pub fn next(&mut self, reader: Option<&Schema>) -> Result<Option<Vec<u8>>, String> {
        self.schema.with_stack(|| {
            loop {
                let (before, _) = self.progress.get();
                match (self.values.next(), self.progress.get()) {
                    (Some(Ok(value)), _) => {
                        let json = to_json::convert(&self.schema, reader.unwrap_or(&self.schema), &value);
                        return json.map(Some).map_err(|misfit| misfit.to_string());
                    }
                    (None, (read, _)) if read == before => return Ok(None),
                    (_, (read, true)) => return Err(format!("the file is cut short at byte {read}")),
                    (Some(Err(cause)), (read, _)) => {
                        return Err(format!("the block before byte {read} is damaged: {cause}"));
                    }
                    (None, _) => {}
                }
            }
        })
    }
}

pub struct ContainerWriter<'a, W: Write> {
    schema: &'a Schema,
    values: Writer<'a, W>,
}

impl<'a, W: Write> ContainerWriter<'a, W> {
    /// It uses deflate, which every reader has.
    pub fn new(schema: &'a Schema, out: W) -> Result<Self, String> {
        let values = Writer::with_codec(schema.root(), out, Codec::Deflate(DeflateSettings::default()));
        Ok(Self { schema, values: values.map_err(|cause| cause.to_string())? })
    }

    /// Takes compact, checked JSON.
    pub fn append(&mut self, json: &[u8]) -> Result<(), String> {
        self.schema.with_stack(|| {
            let value = self.schema.value_of(json).map_err(|misfit| misfit.to_string())?;
            self.values.unvalidated_append_value_ref(&value).map(drop).map_err(|cause| cause.to_string())
        })
    }

    pub fn finish(self) -> Result<W, String> {
        self.values.into_inner().map_err(|cause| cause.to_string())
    }
}
