//! Loading and saving the index.

use std::io;
use std::sync::Arc;

use redb::{Database, ReadableDatabase, StorageBackend, TableDefinition};

use super::Index;
use super::backend::Backend;
use super::layers::{Layers, Table};
use crate::Error;
use crate::disk::{Access, Disk, present};
use crate::layout::{FORMAT, INDEX, NEW_INDEX, STATE};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const CACHE_BYTES: usize = 8 << 20;

pub struct IndexFile {
    disk: Arc<dyn Disk>,
    index: Index,
    /// Absent until there is something to save.
    open: Option<(Database, Backend)>,
    naming: Naming,
}

/// A new file is filled under another name, so that a crash cannot leave half of one.
#[derive(PartialEq)]
enum Naming {
    Temporary,
    Renamed,
    Durable,
}

fn open_database(backend: &Backend, check: bool) -> Result<Database, redb::Error> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(check);
    Ok(builder.create_with_backend(backend.clone())?)
}

fn snapshot(database: &Database) -> Result<Table, redb::Error> {
    Ok(database.begin_read()?.open_table(ROWS)?)
}

fn write_changes(database: &Database, layers: &Layers) -> Result<Table, redb::Error> {
    let transaction = database.begin_write()?;
    let mut table = transaction.open_table(ROWS)?;
    for (key, change) in layers.unsaved() {
        match change {
            Some(value) => drop(table.insert(key, value)?),
            None => drop(table.remove(key)?),
        }
    }
    drop(table);
    transaction.commit()?;
    snapshot(database)
}

fn cannot_save(source: io::Error) -> Error {
    Error::io("save", INDEX, source)
}

impl IndexFile {
    pub fn load(disk: Arc<dyn Disk>, index: Index) -> Result<Self, Error> {
        let cannot_open = |source| Error::io("open", INDEX, source);
        if disk.stat_if_present(INDEX).map_err(cannot_open)?.is_none() {
            return Ok(Self { disk, index, open: None, naming: Naming::Temporary });
        }
        let backend =
            disk.open(INDEX, Access::Write).and_then(Backend::new).map_err(cannot_open)?;
        let database = index.trust(open_database(&backend, true));
        let table = database.as_ref().and_then(|database| index.trust(snapshot(database)));
        *index.write() =
            table.and_then(|table| index.trust(Layers::load(table))).unwrap_or_default();
        index.check()?;
        let open = database.map(|database| (database, backend));
        Ok(Self { disk, index, open, naming: Naming::Durable })
    }

    fn create(&mut self) -> io::Result<()> {
        present(self.disk.remove_file(NEW_INDEX))?;
        let backend = Backend::new(self.disk.open(NEW_INDEX, Access::Write)?)?;
        backend.skip_flushes(true);
        self.open = self.index.trust(open_database(&backend, false)).map(|open| (open, backend));
        Ok(())
    }

    /// Makes all changes durable at once. After a failure they are kept for the next call.
    pub fn save(&mut self) -> Result<(), Error> {
        let has_changes = self.index.unsaved_bytes() > 0;
        if has_changes && self.open.is_none() {
            self.create().map_err(cannot_save)?;
        }
        self.index.check()?;
        let Some((database, backend)) = &self.open else { return Ok(()) };
        backend.drain().map_err(cannot_save)?;
        if has_changes {
            let written = write_changes(database, &self.index.read());
            let Some(table) = self.index.trust(written) else { return self.index.check() };
            let noted = self.index.write().note_saved(table);
            self.index.trust(noted);
            self.index.check()?;
        }
        if self.naming == Naming::Temporary {
            backend.skip_flushes(false);
            self.index.trust(backend.sync_data());
        }
        backend.drain().and_then(|()| self.take_name()).map_err(cannot_save)
    }

    fn take_name(&mut self) -> io::Result<()> {
        if self.naming == Naming::Temporary {
            self.disk.rename(NEW_INDEX, INDEX)?;
            self.naming = Naming::Renamed;
        }
        if self.naming == Naming::Renamed {
            self.disk.flush_many(&[STATE.to_vec(), FORMAT.to_vec(), Vec::new()])?;
            self.naming = Naming::Durable;
        }
        Ok(())
    }
}

impl Drop for IndexFile {
    /// Readers may outlive the store, and must not keep its file open.
    fn drop(&mut self) {
        *self.index.write() = Layers::default();
    }
}
