//! The messages for our own execution plans.

use std::any::Any;
use std::ops::{Bound, Range};
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal::internal::{LoadSpec, PartitionName, PartitionSource};
use datafusion_bitemporal_index::{Path, Region};
use datafusion_bitemporal_physical::{
    AggregateOverTime, Aggregation, BitemporalWindowExec, Details, Join, JoinKind, Operation,
    OperatorExec, OperatorInput, Output, ScanExec, ScanLookup, SetKind, SetOperation, StepContents,
    WindowQuery,
};
use datafusion_bitemporal_table::{
    CommitState, KeyRange, Length, Predicate, Projection, Snapshot, TimeType,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};

use super::proto::{
    MessageOf, Proto, decode, encode, enumeration, message, one_of, sent_as, unreadable,
};
use crate::plans::{GuardExec, PartitionSet, PartitionTaskExec, Plan, WorkerTask};

message!(
    struct SentBound {
        value: Option<ScalarValue>,
        is_included: bool,
    }
);
sent_as!(Bound<ScalarValue> => SentBound,
    |bound| Ok(match bound.clone() {
        Self::Included(value) => SentBound { value: Some(value), is_included: true },
        Self::Excluded(value) => SentBound { value: Some(value), is_included: false },
        Self::Unbounded => SentBound { value: None, is_included: false },
    }),
    |sent, _| Ok(sent.value.map_or(Self::Unbounded, if sent.is_included { Self::Included } else { Self::Excluded })));
message!(KeyRange { column: usize, low: Bound<ScalarValue>, high: Bound<ScalarValue> });
message!(ScanLookup {
    within: Option<Region>,
    predicate: Option<Predicate>,
    region: Option<Region>,
    residual: Option<Predicate>,
    keys: Vec<KeyRange>,
    is_implicit: bool,
    is_current: bool,
} without { rectangles });
message!(
    struct SentScan {
        columns: Projection,
        lookup: Option<ScanLookup>,
        limit: Option<usize>,
    }
);

one_of!(StepContents {
    rows: Rows(Projection),
    changes: Changes(Projection),
    aggregates: Aggregates(Arc<Aggregation>),
});
message!(Output { columns: Projection, filter: Option<Predicate>, supplied: Vec<usize> });
message!(
    struct SentWindow {
        path: Path,
        steps: Range<u64>,
        step_filter: Option<Predicate>,
        filter: Option<Predicate>,
        reader: StepContents,
        output: Output,
        limit: Option<usize>,
    }
);

pub(crate) enum SentWork {
    Scan(SentScan),
    Window(SentWindow),
    Profiles(Vec<PartitionName>),
}

one_of!(SentWork { scan: Scan(SentScan), window: Window(SentWindow), profiles: Profiles(Vec<PartitionName>) });
message!(PartitionSet { spec: Arc<LoadSpec>, period: usize, parts: Vec<PartitionSource>, outputs: usize });
message!(
    struct SentTask {
        partitions: PartitionSet,
        work: SentWork,
    }
);

impl SentTask {
    fn of(exec: &PartitionTaskExec) -> Self {
        let work = match &exec.work {
            WorkerTask::Scan(scan) => SentWork::Scan(SentScan {
                columns: scan.columns().clone(),
                lookup: scan.lookup().cloned(),
                limit: scan.limit(),
            }),
            WorkerTask::Window(window) => {
                let WindowQuery { path, steps, step_filter, filter, reader, output, limit, .. } =
                    window.query().clone();
                SentWork::Window(SentWindow {
                    path,
                    steps,
                    step_filter,
                    filter,
                    reader,
                    output,
                    limit,
                })
            }
            WorkerTask::PartitionProfile { current } => SentWork::Profiles(current.clone()),
        };
        Self { partitions: exec.partitions.clone(), work }
    }

    /// The work is over a table of no rows, and is given each partition as it runs.
    fn into_plan(self) -> Result<PartitionTaskExec> {
        let PartitionSet { spec, period, .. } = &self.partitions;
        let layout = spec.layouts.get(*period..=*period).ok_or_else(unreadable)?;
        let snapshot = Arc::new(Snapshot::new(layout, &[], CommitState::default()));
        let work = match self.work {
            SentWork::Scan(SentScan { columns, lookup, limit }) => {
                WorkerTask::Scan(ScanExec::new(snapshot, columns, lookup, limit, 1))
            }
            SentWork::Window(SentWindow {
                path,
                steps,
                step_filter,
                filter,
                reader,
                output,
                limit,
            }) => {
                let (follow, details) = (None, Details::default());
                let query = WindowQuery {
                    snapshot,
                    path,
                    follow,
                    steps,
                    step_filter,
                    filter,
                    reader,
                    top: None,
                    output,
                    limit,
                    details,
                };
                WorkerTask::Window(BitemporalWindowExec::new(query, true))
            }
            SentWork::Profiles(current) => WorkerTask::PartitionProfile { current },
        };
        Ok(PartitionTaskExec::new(self.partitions, work))
    }
}

enumeration!(JoinKind { Inner = 0, Left = 1, Full = 2, Semi = 3, Anti = 4 });
enumeration!(SetKind { Union = 0, Except = 1, Intersect = 2 });
message!(Join { kind: JoinKind, times: Vec<TimeType>, output: Projection });
message!(SetOperation { kind: SetKind, gap: Length, time: TimeType, output: Projection });
message!(AggregateOverTime {
    aggregation: Arc<Aggregation>,
    range: Length,
    time: TimeType,
    output_time: TimeType,
    output: Projection,
});

pub(crate) enum SentOperation {
    Aggregate(AggregateOverTime),
    Join(Join),
    Set(SetOperation),
}

one_of!(SentOperation {
    aggregate: Aggregate(AggregateOverTime),
    join: Join(Join),
    set: Set(SetOperation)
});
message!(
    struct SentOperator {
        operation: SentOperation,
        sides: Vec<OperatorInput>,
        schema: SchemaRef,
        outputs: usize,
    }
);

impl SentOperator {
    fn of(exec: &OperatorExec) -> Result<Self> {
        let own: &dyn Any = exec.operation();
        let operation = (own.downcast_ref().cloned().map(SentOperation::Aggregate))
            .or_else(|| own.downcast_ref().cloned().map(SentOperation::Join))
            .or_else(|| own.downcast_ref().cloned().map(SentOperation::Set));
        match operation {
            Some(operation) => Ok(Self {
                operation,
                sides: exec.sides().to_vec(),
                schema: exec.schema(),
                outputs: exec.properties().partitioning.partition_count(),
            }),
            None => internal_err!("this operator cannot be sent to a worker"),
        }
    }

    fn into_plan(self, inputs: &[Plan]) -> Result<OperatorExec> {
        let operation: Arc<dyn Operation> = match (self.operation, inputs) {
            (SentOperation::Aggregate(aggregate), [_]) => Arc::new(aggregate),
            (SentOperation::Join(join), [_, _]) => Arc::new(join),
            (SentOperation::Set(set), [_] | [_, _]) => Arc::new(set),
            _ => return Err(unreadable()),
        };
        OperatorExec::new(operation, inputs.to_vec(), self.sides, self.schema, Details::default())
            .map(|exec| exec.with_outputs(self.outputs))
    }
}

pub(crate) enum SentPlan {
    Task(SentTask),
    Operator(SentOperator),
    Guard(()),
}

one_of!(SentPlan { task: Task(SentTask), operator: Operator(SentOperator), guard: Guard(()) });

/// Fails if one of our plans cannot be sent. A worker would only wait for it in vain.
pub(crate) fn encode_plan(plan: &dyn ExecutionPlan) -> Result<Vec<u8>> {
    encode(&match (plan.downcast_ref(), plan.downcast_ref()) {
        (Some(task), _) => SentPlan::Task(SentTask::of(task)),
        (_, Some(operator)) => SentPlan::Operator(SentOperator::of(operator)?),
        _ if plan.is::<GuardExec>() => SentPlan::Guard(()),
        _ => return internal_err!("{} cannot be sent to a worker", plan.name()),
    })
}

#[derive(Debug)]
pub(crate) struct PlanCodec;

impl PhysicalExtensionCodec for PlanCodec {
    fn try_encode(
        &self,
        plan: Plan,
        out: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        out.extend(encode_plan(plan.as_ref())?);
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        Ok(match (decode(bytes, context)?, inputs) {
            (SentPlan::Task(task), []) => Arc::new(task.into_plan()?),
            (SentPlan::Operator(operator), _) => Arc::new(operator.into_plan(inputs)?),
            (SentPlan::Guard(()), [only]) => Arc::new(GuardExec(Arc::clone(only))),
            _ => return Err(unreadable()),
        })
    }
}
