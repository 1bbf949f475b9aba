//! Keeps a user's function from being taken for DataFusion's own of that name.

use std::any::{Any, TypeId};
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use datafusion::common::{Result, exec_datafusion_err, internal_err};
use datafusion::execution::{SessionStateDefaults, TaskContext};
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};

/// A function of any kind.
pub(crate) trait FunctionIdentity {
    fn identity(&self) -> (&str, TypeId);

    fn is_built_in(&self) -> bool {
        static BUILT_IN: LazyLock<HashSet<(String, TypeId)>> = LazyLock::new(|| {
            let scalars = SessionStateDefaults::default_scalar_functions();
            let aggregates = SessionStateDefaults::default_aggregate_functions();
            let higher_order = SessionStateDefaults::default_higher_order_functions();
            let all = scalars
                .iter()
                .map(|it| it.identity())
                .chain(aggregates.iter().map(|it| it.identity()))
                .chain(higher_order.iter().map(|it| it.identity()));
            all.map(|(name, kind)| (name.to_owned(), kind)).collect()
        });
        let (name, kind) = self.identity();
        BUILT_IN.contains(&(name.to_owned(), kind))
    }
}

macro_rules! functions {
    ($($kind:ty),*) => {$(
        impl FunctionIdentity for $kind {
            fn identity(&self) -> (&str, TypeId) {
                (self.name(), (self.inner().as_ref() as &dyn Any).type_id())
            }
        }
    )*};
}

functions!(ScalarUDF, AggregateUDF, HigherOrderUDF);

/// The function that was sent as `name`, from the one that has that name here.
pub(super) fn matching<F: FunctionIdentity>(
    name: &str,
    is_built_in: bool,
    here: Option<&Arc<F>>,
) -> Result<Arc<F>> {
    here.filter(|it| it.is_built_in() == is_built_in).cloned().ok_or_else(|| {
        exec_datafusion_err!(
            "the function {name} is not the same on every machine: register it on the workers' contexts too"
        )
    })
}

/// Marks the functions that are the user's own, and finds them among those that it holds.
#[derive(Debug, Default)]
pub(super) struct OwnFunctions {
    scalar: Vec<Arc<ScalarUDF>>,
    higher_order: Vec<Arc<HigherOrderUDF>>,
}

/// The functions in `all` that are not DataFusion's.
pub(crate) fn own<F: FunctionIdentity>(
    all: &HashMap<String, Arc<F>>,
) -> impl Iterator<Item = Arc<F>> {
    all.values().filter(|it| !it.is_built_in()).cloned()
}

impl OwnFunctions {
    pub fn of(context: &TaskContext) -> Self {
        Self {
            scalar: own(context.scalar_functions()).collect(),
            higher_order: own(context.higher_order_functions()).collect(),
        }
    }
}

impl PhysicalExtensionCodec for OwnFunctions {
    fn try_encode_udf(&self, function: &ScalarUDF, out: &mut Vec<u8>) -> Result<()> {
        out.extend((!function.is_built_in()).then_some(1));
        Ok(())
    }

    fn try_decode_udf(&self, name: &str, _: &[u8]) -> Result<Arc<ScalarUDF>> {
        matching(name, false, self.scalar.iter().find(|function| function.name() == name))
    }

    fn try_encode_higher_order_function(
        &self,
        function: &HigherOrderUDF,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        out.extend((!function.is_built_in()).then_some(1));
        Ok(())
    }

    fn try_decode_higher_order_function(
        &self,
        name: &str,
        _: &[u8],
    ) -> Result<Arc<HigherOrderUDF>> {
        matching(name, false, self.higher_order.iter().find(|function| function.name() == name))
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, out: &mut Vec<u8>) -> Result<()> {
        out.extend((!function.is_built_in()).then_some(1));
        Ok(())
    }

    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        internal_err!("{} is no function", plan.name())
    }

    fn try_decode(
        &self,
        _: &[u8],
        _: &[Arc<dyn ExecutionPlan>],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        internal_err!("a plan is no function")
    }
}
