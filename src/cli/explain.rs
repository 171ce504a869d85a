//! The `explain` command, which prints what the proxy would do with a request.

use super::output;
use super::output::print;
use crate::access::operations::find_grant;
use crate::app::hooks::Hooks;
use crate::config::Config;
use crate::process::failure::Result;
use crate::proxy::explain::{Explain, ExplainRequest, Explanation};

pub fn run(config: &Config, hooks: Option<&dyn Hooks>, args: &Explain, json: bool) -> Result<()> {
    let question = ExplainRequest::parse(config, args)?;
    let grant = match &args.grant {
        Some(id) => Some(find_grant(&mut *super::open_store(config)?, id)?),
        None => None,
    };
    let explanation =
        super::block_on(async { Ok(question.answer(config, hooks, grant.as_ref()).await) })?;
    if json { output::json(&explanation) } else { show(&explanation) }
}

fn show(explanation: &Explanation) -> Result<()> {
    let refusal = explanation
        .status
        .zip(explanation.code)
        .map(|(status, code)| format!(" with {status} {code}"));
    print(format!("route:    {}", explanation.route.as_deref().unwrap_or("none")))?;
    print(format!(
        "decision: {}{}. {}",
        explanation.decision,
        refusal.unwrap_or_default(),
        explanation.detail
    ))?;
    if let Some(reading) = &explanation.reading {
        print(format!("reading:  {}", reading.replace('\n', "%0A")))?;
    }
    for request in &explanation.requests {
        let via = if request.egress_proxy { " (through the egress proxy)" } else { "" };
        print(format!("\n{} {}{via}", request.method, request.url))?;
        request.headers.iter().try_for_each(|(name, value)| print(format!("{name}: {value}")))?;
    }
    Ok(())
}
