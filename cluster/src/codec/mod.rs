//! Our plans as bytes. Both ends run one release, so the form has no version of its own.

mod converter;
mod expressions;
mod functions;
mod sendable;
mod tables;
mod wire;

use std::any::Any;
use std::sync::Arc;

use datafusion::common::{Result, internal_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_bitemporal_physical::{
    AggregateOverTime, BitemporalWindowExec, Details, Join, JoinKind, Lookup, Operation,
    OperatorExec, Output, ScanExec, SetKind, SetOperation, StepContents, WindowQuery,
};
use datafusion_bitemporal_table::{CommitState, KeyRange, Snapshot};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};

pub(crate) use functions::own;
pub(crate) use sendable::{can_send, can_shuffle};
use wire::{Decoder, Wire, put, record, unreadable, variants};
pub(crate) use wire::{decode, encode};

use crate::plans::{GuardExec, PartitionSet, PartitionTaskExec, WorkerTask};
use crate::table_partitions::LoadSpec;

record!(KeyRange { column, low, high });
record!(
    Lookup { within, predicate, region, residual, keys, is_implicit, is_current },
    without { rectangles }
);
variants!(StepContents { 0 => Rows(columns), 1 => Changes(columns), 2 => Aggregates(aggregation) });
record!(Output { columns, filter, supplied });
record!(PartitionSet { spec, period, parts, outputs });
variants!(JoinKind { 0 => Inner, 1 => Left, 2 => Full, 3 => Semi, 4 => Anti });
variants!(SetKind { 0 => Union, 1 => Except, 2 => Intersect });
record!(Join { kind, times, output });
record!(SetOperation { kind, time, output });
record!(AggregateOverTime { aggregation, range, time, output_time, output });

#[derive(Clone, Copy)]
enum PlanKind {
    Scan,
    Window,
    PartitionProfile,
    Aggregate,
    Join,
    Set,
    Guard,
}

variants!(PlanKind { 0 => Scan, 1 => Window, 2 => PartitionProfile, 3 => Aggregate, 4 => Join, 5 => Set, 6 => Guard });

fn put_task(exec: &PartitionTaskExec, out: &mut Vec<u8>) -> Result<()> {
    match &exec.work {
        WorkerTask::Scan(scan) => {
            put!(out; PlanKind::Scan, exec.partitions, scan.columns(), scan.lookup().cloned(), scan.limit())
        }
        WorkerTask::Window(window) => {
            let WindowQuery { path, steps, step_filter, filter, reader, output, limit, .. } =
                window.query();
            put!(out; PlanKind::Window, exec.partitions, path, steps, step_filter, filter, reader, output, limit)
        }
        WorkerTask::PartitionProfile { current } => {
            put!(out; PlanKind::PartitionProfile, exec.partitions, current)
        }
    }
}

/// Decodes a `PartitionTaskExec`. Its job is over a table of no rows, and is given each partition as it runs.
fn get_task(kind: PlanKind, input: &mut Decoder) -> Result<PartitionTaskExec> {
    let partitions: PartitionSet = input.get()?;
    let LoadSpec { layouts, .. } = partitions.spec.as_ref();
    let layout = layouts.get(partitions.period..=partitions.period).ok_or_else(unreadable)?;
    let snapshot = Arc::new(Snapshot::new(layout, &[], CommitState::default()));
    let work = match kind {
        PlanKind::Scan => {
            WorkerTask::Scan(ScanExec::new(snapshot, input.get()?, input.get()?, input.get()?, 1))
        }
        PlanKind::Window => {
            let query = WindowQuery {
                snapshot,
                path: input.get()?,
                steps: input.get()?,
                step_filter: input.get()?,
                filter: input.get()?,
                reader: input.get()?,
                output: input.get()?,
                limit: input.get()?,
                follow: None,
                details: Details::default(),
            };
            WorkerTask::Window(BitemporalWindowExec::new(query, true))
        }
        _ => WorkerTask::PartitionProfile { current: input.get()? },
    };
    Ok(PartitionTaskExec::new(partitions, work))
}

fn put_operator(exec: &OperatorExec, out: &mut Vec<u8>) -> Result<()> {
    let operation: &dyn Any = exec.operation();
    let (sides, schema) = (exec.sides().to_vec(), exec.schema());
    if let Some(aggregate) = operation.downcast_ref::<AggregateOverTime>() {
        put!(out; PlanKind::Aggregate, aggregate, sides, schema)
    } else if let Some(join) = operation.downcast_ref::<Join>() {
        put!(out; PlanKind::Join, join, sides, schema)
    } else if let Some(set) = operation.downcast_ref::<SetOperation>() {
        put!(out; PlanKind::Set, set, sides, schema)
    } else {
        internal_err!("this operator cannot be sent to a worker")
    }
}

/// Fails if one of our plans cannot be sent. A worker would only wait for it in vain.
pub(crate) fn put_plan(plan: &dyn ExecutionPlan, out: &mut Vec<u8>) -> Result<()> {
    match (plan.downcast_ref::<PartitionTaskExec>(), plan.downcast_ref::<OperatorExec>()) {
        (Some(partitions), _) => put_task(partitions, out),
        (_, Some(operator)) => put_operator(operator, out),
        _ if plan.is::<GuardExec>() => PlanKind::Guard.put(out),
        _ => internal_err!("{} cannot be sent to a worker", plan.name()),
    }
}

#[derive(Debug)]
pub(crate) struct PlanCodec;

impl PhysicalExtensionCodec for PlanCodec {
    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        out: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        put_plan(plan.as_ref(), out)
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = &mut Decoder { bytes, context };
        let operation: Arc<dyn Operation> = match (input.get()?, inputs) {
            (PlanKind::Aggregate, [_]) => Arc::new(input.get::<AggregateOverTime>()?),
            (PlanKind::Join, [_, _]) => Arc::new(input.get::<Join>()?),
            (PlanKind::Set, [_] | [_, _]) => Arc::new(input.get::<SetOperation>()?),
            (PlanKind::Guard, [only]) => return Ok(Arc::new(GuardExec(Arc::clone(only)))),
            (kind @ (PlanKind::Scan | PlanKind::Window | PlanKind::PartitionProfile), []) => {
                return Ok(Arc::new(get_task(kind, input)?));
            }
            _ => return Err(unreadable()),
        };
        let (sides, schema) = (input.get()?, input.get()?);
        Ok(Arc::new(OperatorExec::new(
            operation,
            inputs.to_vec(),
            sides,
            schema,
            Details::default(),
        )?))
    }
}
