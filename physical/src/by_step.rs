//! Events grouped by the step at which they happen, or by any other small number.

/// The result of a counting sort by step.
pub(crate) struct ByStep<T> {
    events: Vec<T>,
    /// Where each step's events begin, and where the last step's end.
    starts: Vec<usize>,
}

/// A counting sort that knows how many events each step has, and takes them one by one.
pub(crate) struct CountingSort<T>(ByStep<T>);

impl<T: Copy + Default> CountingSort<T> {
    /// Makes room for an event at each of `at`, which are less than `steps`.
    #[inline]
    pub fn new(steps: u32, at: impl Iterator<Item = u32>) -> Self {
        // Each step's next place becomes the start of the step after it.
        let mut starts = vec![0; steps as usize + 2];
        at.for_each(|step| starts[step as usize + 2] += 1);
        for step in 2..starts.len() {
            starts[step] += starts[step - 1];
        }
        Self(ByStep { events: vec![T::default(); starts.pop().unwrap_or(0)], starts })
    }

    #[inline]
    pub fn extend(&mut self, events: impl Iterator<Item = (u32, T)>) {
        let (sorted, starts) = (self.0.events.as_mut_slice(), self.0.starts.as_mut_slice());
        events.for_each(|(step, event)| {
            let next = &mut starts[step as usize + 1];
            sorted[*next] = event;
            *next += 1;
        });
    }

    /// The result, once every event has been given.
    pub fn finish(self) -> ByStep<T> {
        self.0
    }
}

impl<T: Copy + Default> ByStep<T> {
    /// Sorts pairs of a step, which is less than `steps`, and an event. `events` is called twice.
    pub fn new<I: Iterator<Item = (u32, T)>>(steps: u32, events: impl Fn() -> I) -> Self {
        let mut sort = CountingSort::new(steps, events().map(|(step, _)| step));
        sort.extend(events());
        sort.finish()
    }

    /// The events, and where each step's begin and the last step's end.
    pub fn into_parts(self) -> (Vec<T>, Vec<usize>) {
        (self.events, self.starts)
    }

    /// Where a step's events are among all.
    pub fn places(&self, step: u32) -> std::ops::Range<usize> {
        self.starts[step as usize]..self.starts[step as usize + 1]
    }

    pub fn all(&self) -> &[T] {
        &self.events
    }

    pub fn at(&self, step: u32) -> &[T] {
        &self.events[self.starts[step as usize]..self.starts[step as usize + 1]]
    }

    /// Calls `work` on the events of each step, on all cores.
    pub fn for_each_in_parallel(&mut self, work: impl Fn(&mut [T]) + Sync)
    where
        T: Send,
    {
        fn divide<T: Send>(events: &mut [T], starts: &[usize], work: &(impl Fn(&mut [T]) + Sync)) {
            let (first, middle) = (starts[0], starts.len() / 2);
            if events.len() < 1 << 14 || starts.len() <= 2 {
                return starts
                    .windows(2)
                    .for_each(|it| work(&mut events[it[0] - first..it[1] - first]));
            }
            let (earlier, later) = events.split_at_mut(starts[middle] - first);
            rayon::join(
                || divide(earlier, &starts[..=middle], work),
                || divide(later, &starts[middle..], work),
            );
        }
        divide(&mut self.events, &self.starts, &work);
    }

    pub fn steps(&self) -> u32 {
        self.starts.len() as u32 - 1
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.events.as_slice()) + size_of_val(self.starts.as_slice())
    }

    pub fn at_mut(&mut self, step: u32) -> &mut [T] {
        &mut self.events[self.starts[step as usize]..self.starts[step as usize + 1]]
    }
}
