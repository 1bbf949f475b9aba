//! The commit log: numbered entries, each written once and never deleted.

use std::time::Duration;

use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, internal_datafusion_err};

use super::WriteConflict;
use super::entry::{LogEntry, Manifest, VIEW_FORMAT};
use super::files::{STAGED, new_name};
use super::folder::Folder;

const LOG: &str = "_log";
/// Finding the last entry lists one folder of entries, however long the log is.
const ENTRIES_PER_FOLDER: u64 = 1000;
/// A reader that is this many entries behind looks for the last one, and reads back from there.
const ENTRIES_READ_FORWARD: usize = 2;
/// How often an entry is put while the store reports a conflict and has no entry to show for it.
const PUTS_IN_CONFLICT: u32 = 9;
/// The first pause before a put is repeated. Exponential backoff makes about five seconds in all.
const FIRST_PAUSE: Duration = Duration::from_millis(20);

fn name_of(sequence: u64) -> String {
    format!("{}/{sequence:020}.json", folder_name(sequence / ENTRIES_PER_FOLDER))
}

fn folder_name(number: u64) -> String {
    format!("{LOG}/{number:017}")
}

#[derive(Debug)]
pub(crate) struct Log {
    pub(super) folder: Folder,
}

impl Log {
    pub fn at(session: &dyn Session, location: &str) -> Result<Self> {
        Ok(Self { folder: Folder::at(session, location)? })
    }

    pub fn conflict(&self) -> DataFusionError {
        DataFusionError::External(Box::new(WriteConflict {
            location: Some(self.folder.location.clone()),
        }))
    }

    pub async fn has(&self, sequence: u64) -> Result<bool> {
        self.folder.has(&name_of(sequence)).await
    }

    /// The last entry's number, or `None` if the folder holds no table.
    pub async fn last_sequence(&self) -> Result<Option<u64>> {
        let folders = self.folder.list(LOG).await?;
        let mut numbers: Vec<u64> = folders.iter().filter_map(|name| name.parse().ok()).collect();
        numbers.sort_unstable();
        // A crash can leave a last folder with nothing in it.
        for number in numbers.into_iter().rev() {
            let names = self.folder.list(&folder_name(number)).await?;
            let last =
                names.iter().filter_map(|name| name.strip_suffix(".json")?.parse().ok()).max();
            if last.is_some() {
                return Ok(last);
            }
        }
        Ok(None)
    }

    async fn read(&self, sequence: u64) -> Result<Option<LogEntry>> {
        let name = name_of(sequence);
        let Some(bytes) = self.folder.get(&name).await? else { return Ok(None) };
        match LogEntry::decode(&bytes, &self.folder, &name)? {
            entry if entry.sequence == sequence => Ok(Some(entry)),
            entry => {
                Err(self.folder.damaged(&name, format_args!("holds entry {}", entry.sequence)))
            }
        }
    }

    /// The table now, from its last entry back to one that lists every file.
    pub async fn last_manifest(&self) -> Result<Manifest> {
        self.read_back_to(None).await
    }

    /// The table now, from its last entry back to `known` or to one that lists every file.
    async fn read_back_to(&self, known: Option<Manifest>) -> Result<Manifest> {
        let last = self.last_sequence().await?.ok_or_else(|| {
            exec_datafusion_err!(
                "there is no stored table at '{}': check the location, or make one with CREATE TABLE .. WITH SYSTEM VERSIONING LOCATION",
                self.folder.location
            )
        })?;
        let mut entries: Vec<LogEntry> = Vec::new();
        for sequence in (known.as_ref().map_or(0, |known| known.sequence + 1)..=last).rev() {
            let missing = || self.folder.damaged(&name_of(sequence), "is missing");
            entries.push(self.read(sequence).await?.ok_or_else(missing)?);
            if entries.last().is_some_and(|entry| entry.table.is_some()) {
                break;
            }
        }
        let manifest = entries.into_iter().rev().fold(known, Manifest::after);
        manifest.ok_or_else(|| self.folder.damaged(&name_of(0), "does not define the table"))
    }

    /// The table now, from the entries after `known`.
    pub async fn manifest_since(&self, known: &Manifest) -> Result<Manifest> {
        self.check_is_same_table(known).await?;
        let mut manifest = known.clone();
        for _ in 0..ENTRIES_READ_FORWARD {
            let Some(entry) = self.read(manifest.sequence + 1).await? else { return Ok(manifest) };
            manifest = follows(Some(manifest), entry)?;
        }
        self.read_back_to(Some(manifest)).await
    }

    pub async fn has_entry(&self, sequence: u64, id: &str) -> Result<bool> {
        Ok(self.read(sequence).await?.is_some_and(|entry| entry.id == id))
    }

    /// Fails if the folder has been emptied or replaced since `known` was read.
    pub(super) async fn check_is_same_table(&self, known: &Manifest) -> Result<()> {
        match self.has_entry(known.sequence, &known.id).await? {
            true => Ok(()),
            false => Err(exec_datafusion_err!(
                "the table at '{}' has been removed or replaced since it was opened: open it again",
                self.folder.location
            )),
        }
    }

    /// Adds the entry that `prepare` gives once it has written the files, unless another writer's
    /// gets there first.
    pub(super) async fn append(
        &self,
        before: Option<&Manifest>,
        prepare: impl Future<Output = Result<LogEntry>>,
    ) -> Result<Manifest> {
        let sequence = before.map_or(0, |before| before.sequence + 1);
        let mut entry = match prepare.await {
            Ok(entry) => entry,
            // The winner may have swept away the files that this was writing or merging.
            Err(_) if self.has(sequence).await.unwrap_or(false) => return Err(self.lost().await),
            Err(error) => return Err(error),
        };
        // The files of a later format stay, whatever this entry adds.
        entry.format = entry.format.max(before.map_or(0, |before| before.format));
        entry.view = entry.view.or_else(|| before?.view.clone());
        if entry.view.is_some() {
            entry.format = entry.format.max(VIEW_FORMAT);
        }
        self.put(&entry).await?;
        follows(before.cloned(), entry)
    }

    /// Puts `entry` if its place is free. Doing so again is safe, since it is known by its ID.
    async fn put(&self, entry: &LogEntry) -> Result<()> {
        let (sequence, bytes) = (entry.sequence, entry.encode()?);
        let unknown = |error: DataFusionError| {
            error.context("the write may or may not have been committed: query the table before you repeat it")
        };
        let mut puts = 0;
        loop {
            let staged = new_name(STAGED, sequence, "json");
            let Err(error) = self.folder.put_new(&name_of(sequence), &staged, bytes.clone()).await
            else {
                return Ok(());
            };
            puts += 1;
            // A put that reports an error may still have happened.
            match self.read(sequence).await {
                Ok(Some(found)) if found.id == entry.id => {
                    return self.sync(sequence).await.map_err(unknown);
                }
                Ok(Some(_)) => return Err(self.lost().await),
                // S3 answers 409 while another put of this name is under way, which may yet fail.
                Ok(None) if is_already_there(&error) && puts < PUTS_IN_CONFLICT => {
                    tokio::time::sleep(FIRST_PAUSE * 2_u32.pow(puts - 1)).await
                }
                // The client does not repeat a conditional put that timed out or was cut off.
                Ok(None) if puts == 1 => {}
                Ok(None) | Err(_) => return Err(unknown(error)),
            }
        }
    }

    /// Removes what was written for an entry that lost, which may be history that the winner has
    /// just deleted. Whatever stays goes at the next compaction.
    async fn lost(&self) -> DataFusionError {
        if let Err(error) = async { self.delete_unlisted(&self.last_manifest().await?).await }.await
        {
            log::info!(
                "the files of a write that lost are left for now: {}",
                error.strip_backtrace()
            );
        }
        self.conflict()
    }

    /// Waits until an entry, which another process may have put, is on disk.
    pub(super) async fn sync(&self, sequence: u64) -> Result<()> {
        self.folder.sync(&name_of(sequence)).await
    }
}

fn is_already_there(error: &DataFusionError) -> bool {
    matches!(error, DataFusionError::ObjectStore(cause) if matches!(**cause, object_store::Error::AlreadyExists { .. }))
}

fn follows(before: Option<Manifest>, entry: LogEntry) -> Result<Manifest> {
    Manifest::after(before, entry).ok_or_else(|| internal_datafusion_err!("a commit came first"))
}
