//! The messages for times, periods and window paths.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Result, internal_err};
use datafusion::execution::TaskContext;
use datafusion_bitemporal_index::{
    AxisPath, Bounds, Closed, Endpoint, EvenTrack, Match, Path, PerAxis, Ratio, Region, Tick, Track,
};
use datafusion_bitemporal_table::{CalendarTrack, Length, PeriodColumns, TimeType, Zone};

use super::proto::{List, MessageOf, Proto, enumeration, message, one_of, sent_as, unreadable};

impl<T: Proto> Proto for PerAxis<T> {
    type Message = List<T::Message>;

    fn to_proto(&self) -> Result<Self::Message> {
        List::of([&self.system, &self.application])
    }

    fn from_proto(list: Self::Message, context: &TaskContext) -> Result<Self> {
        let [system, application] = Proto::from_proto(list, context)?;
        Ok(Self { system, application })
    }
}

message!(Bounds { min: Tick, max: Tick });
sent_as!(Region => [Bounds; 4],
    |region| Ok(Endpoint::ALL.map(|endpoint| region[endpoint])),
    |bounds, _| Ok(Region::from_fn(|endpoint| bounds[endpoint as usize])));
sent_as!(Zone => Option<String>,
    |zone| Ok((!zone.is_default()).then(|| zone.name().to_string())),
    |name, _| name.map_or(Ok(Zone::default()), |name| name.parse().map_err(|_| unreadable())));
message!(Length { months: i128, days: i128, ticks: i128 });

message!(
    struct SentTimeType {
        data_type: DataType,
        zone: Zone,
        open_from: Tick,
    }
);
sent_as!(TimeType => SentTimeType,
|time| Ok(SentTimeType {
    data_type: time.data_type().clone(),
    zone: time.zone().clone(),
    open_from: time.open_from(),
}),
|sent, _| {
    let time = Self::new(&sent.data_type)?.ok_or_else(unreadable)?;
    Ok(time.with_zone(Some(sent.zone)).with_open_end(sent.open_from))
});
message!(PeriodColumns {
    columns: [usize; 2],
    types: [TimeType; 2],
    time: TimeType,
    inclusive_end: bool
});

message!(EvenTrack { start: Tick, range: i128, start_slide: i128, end_slide: i128, axis: Bounds });
message!(CalendarTrack {
    time: TimeType,
    zone: Zone,
    start: Tick,
    range: Length,
    start_slide: Length,
    end_slide: Length,
    month_end: bool,
});
enumeration!(Closed { Both = 0, Left = 1, Right = 2 });
enumeration!(Match { AtEnd = 0, Overlaps = 1, Starts = 2, Ends = 3, Covers = 4 });

#[expect(clippy::large_enum_variant, reason = "it lives only until it is encoded")]
pub(crate) enum SentTrack {
    Even(EvenTrack),
    Calendar(CalendarTrack),
}

one_of!(SentTrack { even: Even(EvenTrack), calendar: Calendar(CalendarTrack) });
sent_as!(Arc<dyn Track> => SentTrack,
|track| {
    let track: &dyn Any = track.as_ref();
    match (track.downcast_ref::<EvenTrack>(), track.downcast_ref::<CalendarTrack>()) {
        (Some(even), _) => Ok(SentTrack::Even(*even)),
        (_, Some(calendar)) => Ok(SentTrack::Calendar(calendar.clone())),
        _ => internal_err!("this window cannot be sent to a worker"),
    }
},
|sent, _| Ok(match sent {
    SentTrack::Even(even) => Arc::new(even),
    SentTrack::Calendar(calendar) => Arc::new(calendar),
}));

message!(
    struct SlidingAxis {
        track: Arc<dyn Track>,
        closed: Closed,
        matches: Vec<Match>,
    }
);
message!(
    struct SentAxis {
        is_current: bool,
        sliding: Option<SlidingAxis>,
    }
);
sent_as!(AxisPath => SentAxis,
|axis| Ok(match axis.clone() {
    Self::Sliding { track, closed, matches } => {
        SentAxis { is_current: false, sliding: Some(SlidingAxis { track, closed, matches }) }
    }
    fixed => SentAxis { is_current: matches!(fixed, Self::Current), sliding: None },
}),
|sent, _| Ok(match sent.sliding {
    Some(SlidingAxis { track, closed, matches }) => Self::Sliding { track, closed, matches },
    None if sent.is_current => Self::Current,
    None => Self::All,
}));
message!(Path { axes: PerAxis<AxisPath>, ratio: Option<Ratio>, steps: u64 });
