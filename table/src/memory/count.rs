//! The memory that arrays hold: exact for a table's own, and estimated for batches in flight.

use arrow::array::{Array, ArrayRef, AsArray, OffsetSizeTrait, RecordBatch, make_array};
use arrow::buffer::{Buffer, OffsetBuffer};
use arrow::datatypes::DataType;
use datafusion::common::HashMap;

fn address(buffer: &Buffer) -> usize {
    buffer.data_ptr().addr().get()
}

/// Visits the buffers of `array` and of all its children.
fn each_buffer(array: &dyn Array, mut visit: impl FnMut(&Buffer)) {
    let data = array.to_data();
    let mut waiting = vec![&data];
    while let Some(data) = waiting.pop() {
        data.buffers().iter().chain(data.nulls().map(|nulls| nulls.buffer())).for_each(&mut visit);
        waiting.extend(data.child_data());
    }
}

/// The allocations that some arrays keep alive. One that is shared counts once, and in full.
///
/// They are known by address, so the arrays must outlive this.
#[derive(Clone, Debug, Default)]
pub struct Allocations {
    sizes: HashMap<usize, usize>,
    bytes: usize,
}

impl Allocations {
    /// The allocations behind the columns of `batch`.
    pub fn of(batch: &RecordBatch) -> Self {
        let mut all = Self::default();
        batch.columns().iter().for_each(|column| each_buffer(column, |buffer| all.add(buffer)));
        all
    }

    /// Adds the allocation behind `buffer`.
    pub fn add(&mut self, buffer: &Buffer) {
        self.insert(address(buffer), buffer.capacity());
    }

    fn insert(&mut self, address: usize, size: usize) {
        if size > 0 && self.sizes.insert(address, size).is_none() {
            self.bytes += size;
        }
    }

    /// Adds the allocations of `other`, and returns the size of the ones that are new.
    pub fn merge(&mut self, other: &Self) -> usize {
        let before = self.bytes;
        other.sizes.iter().for_each(|(&address, &size)| self.insert(address, size));
        self.bytes - before
    }

    /// The total size of the allocations.
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

/// Estimates the memory that batches will hold once their rows are copied together.
///
/// A slice counts for just its rows. The text of views and the values of dictionaries count as
/// the lesser of what the rows refer to and the buffers that hold it, each of those once.
#[derive(Debug, Default)]
pub struct BatchCounter {
    own: usize,
    referred: usize,
    shared: usize,
    /// The buffers in `shared`. They are kept so that no other can take their address.
    seen: HashMap<usize, Buffer>,
}

impl BatchCounter {
    /// Counts `batch`, and returns how much it adds.
    pub fn add(&mut self, batch: &RecordBatch) -> usize {
        self.add_arrays(batch.columns())
    }

    /// Counts `arrays`, and returns how much they add.
    pub fn add_arrays(&mut self, arrays: &[ArrayRef]) -> usize {
        let before = self.bytes();
        arrays.iter().for_each(|array| self.add_array(array));
        self.bytes() - before
    }

    /// Lets go of the buffers that no batch holds any more.
    pub fn release_unused(&mut self) {
        self.seen.retain(|_, buffer| buffer.strong_count() > 1);
    }

    fn bytes(&self) -> usize {
        self.own + self.referred.min(self.shared)
    }

    fn add_shared(&mut self, buffer: &Buffer) {
        self.seen.entry(address(buffer)).or_insert_with(|| {
            self.shared += buffer.capacity();
            buffer.clone()
        });
    }

    fn add_array(&mut self, array: &dyn Array) {
        self.own += walk(array, &mut |leaf| {
            if let Some(text) = ViewText::of(leaf) {
                self.referred += text.bytes_used;
                text.buffers.iter().for_each(|buffer| self.add_shared(buffer));
            } else if let Some(values) = shared_values(leaf) {
                let mut bytes = 0;
                each_buffer(values, |buffer| {
                    bytes += buffer.capacity();
                    self.add_shared(buffer);
                });
                self.referred += bytes.div_ceil(values.len().max(1)) * leaf.len();
            }
        });
    }
}

/// About the memory that a copy of a batch's rows holds, where it may be a slice of a larger one.
pub fn batch_bytes(batch: &RecordBatch) -> usize {
    BatchCounter::default().add(batch)
}

/// The memory of an array that was taken from a table, leaving out the buffers that it shares.
pub fn own_bytes(array: &ArrayRef) -> usize {
    walk(array, &mut |_| ())
}

/// The text of a string or binary view array.
pub(super) struct ViewText<'a> {
    pub buffers: &'a [Buffer],
    /// A value that several rows refer to counts for each.
    pub bytes_used: usize,
}

impl<'a> ViewText<'a> {
    pub fn of(array: &'a dyn Array) -> Option<Self> {
        let (buffers, bytes_used) = match array.as_string_view_opt() {
            Some(text) => (text.data_buffers(), text.total_buffer_bytes_used()),
            None => {
                let bytes = array.as_binary_view_opt()?;
                (bytes.data_buffers(), bytes.total_buffer_bytes_used())
            }
        };
        Some(Self { buffers, bytes_used })
    }
}

/// The child that a copy of some rows of `array` would share whole.
fn shared_values(array: &dyn Array) -> Option<&ArrayRef> {
    match array.data_type() {
        DataType::ListView(_) => Some(array.as_list_view::<i32>().values()),
        DataType::LargeListView(_) => Some(array.as_list_view::<i64>().values()),
        _ => array.as_any_dictionary_opt().map(|dictionary| dictionary.values()),
    }
}

/// The bytes that the rows of `array` have to themselves. `sharing` is given each part that refers
/// to more.
fn walk(array: &dyn Array, sharing: &mut dyn FnMut(&dyn Array)) -> usize {
    fn list<O: OffsetSizeTrait>(
        offsets: &OffsetBuffer<O>,
        values: &dyn Array,
        sharing: &mut dyn FnMut(&dyn Array),
    ) -> usize {
        let [first, last] = [0, offsets.len() - 1].map(|at| offsets[at].as_usize());
        offsets.len() * size_of::<O>() + walk(&values.slice(first, last - first), sharing)
    }
    let mut morsels = |width: usize| {
        sharing(array);
        width * array.len()
    };
    let values = match array.data_type() {
        DataType::Utf8View | DataType::BinaryView | DataType::LargeListView(_) => morsels(16),
        DataType::ListView(_) => morsels(8),
        DataType::Dictionary(keys, _) => morsels(keys.primitive_width().unwrap_or(0)),
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            list(lists.offsets(), lists.values(), sharing)
        }
        DataType::LargeList(_) => {
            let lists = array.as_list::<i64>();
            list(lists.offsets(), lists.values(), sharing)
        }
        DataType::Map(..) => list(array.as_map().offsets(), array.as_map().entries(), sharing),
        _ => {
            let data = array.to_data();
            if data.child_data().is_empty() {
                return data.get_slice_memory_size().unwrap_or(array.get_buffer_memory_size());
            }
            let children =
                data.child_data().iter().map(|it| walk(&make_array(it.clone()), sharing));
            children.sum::<usize>() + data.buffers().iter().map(Buffer::len).sum::<usize>()
        }
    };
    values + array.nulls().map_or(0, |nulls| nulls.len().div_ceil(8))
}
