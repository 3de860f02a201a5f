//! Runs the commands of `docs/tutorial.md` in one shell, and plays its reader's part in the browser.
//!
//! A `sh` block must print the `text` block that follows it, or nothing if none does.

use std::path::Path;
use std::process::Stdio;

use fieldpass_tests::browser::{Stop, between};
use fieldpass_tests::processes::{binary, command, free_port};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;

use super::Page;
use crate::prelude::*;

const ADDRESS_ON_THE_PAGE: &str = "127.0.0.1:8480";
const END_OF_STEP: &str = "--- end of step ---";
/// Only ends a failing test.
const PATIENCE: Duration = Duration::from_secs(120);

struct Step {
    commands: String,
    output: String,
}

/// The steps after the build, for a hub on `address`.
fn steps(page: &Page, address: &str) -> Vec<Step> {
    let (build, blocks) = page.blocks.split_first().unwrap();
    assert!(build.text.starts_with("cargo build"), "only the build may be left out");
    let mut steps: Vec<Step> = Vec::new();
    for block in blocks {
        let text = block.text.replace(ADDRESS_ON_THE_PAGE, address);
        match block.language.as_str() {
            "sh" => steps.push(Step { commands: text, output: String::new() }),
            "text" => steps.last_mut().unwrap().output += &text,
            other => panic!("a `{other}` block would be neither run nor compared"),
        }
    }
    steps
}

/// `...` stands for any text within a line.
fn line_fits(shown: &str, printed: &str) -> bool {
    let Some((start, after)) = shown.split_once("...") else { return shown == printed };
    let Some(rest) = printed.strip_prefix(start) else { return false };
    (1..=rest.len()).any(|skipped| rest.get(skipped..).is_some_and(|end| line_fits(after, end)))
}

fn fits(shown: &str, printed: &str) -> bool {
    shown.lines().count() == printed.lines().count()
        && shown.lines().zip(printed.lines()).all(|(shown, printed)| line_fits(shown, printed))
}

/// The reader's terminal. Dropping it ends whatever it started, so a failure leaves no hub behind.
struct Terminal(Child);

impl Terminal {
    fn run(steps: &[Step], home: &Path) -> Self {
        let mut script = String::from("exec 2>&1\nset -e -o pipefail\n");
        for step in steps {
            script += &format!("{}echo '{END_OF_STEP}'\n", step.commands);
        }
        let programs = ["fieldpass", "fieldpass-agent"].map(|name| binary(name).parent().unwrap().to_owned());
        let usual = std::env::var_os("PATH").unwrap();
        let path = std::env::join_paths(programs.into_iter().chain(std::env::split_paths(&usual))).unwrap();

        let mut bash = command("bash");
        bash.args(["-c", &script]).current_dir(home).stdin(Stdio::null()).process_group(0);
        bash.env("HOME", home).env("PATH", path).env("no_proxy", "127.0.0.1");
        // No real browser opens. The test goes to the address that each program prints.
        bash.env("BROWSER", "true");
        Self(bash.spawn().unwrap())
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // Once the shell has been waited for it has no id, and the last step has stopped the hub.
        if let Some(group) = self.0.id().and_then(|id| Pid::from_raw(id as i32)) {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

/// Presses the first button of each page, which must be one that the tutorial names in bold.
async fn sign_in(browser: &mut Browser, url: &str, tutorial: &Page) {
    let mut stop = browser.open(url).await;
    while let Stop::Page(_, page) = &stop {
        let html = page.text();
        let (_, button) = html.split_once("<button").unwrap_or_else(|| panic!("no button in {html}"));
        let label = between(button, ">", "<").unwrap();
        assert!(tutorial.prose.contains(&format!("**{label}**")), "the tutorial does not mention {label:?}");
        stop = browser.press(&stop, &label).await;
    }
    // The program may exit before it has answered the browser.
    let _ = get(stop.back_at_app()).try_send().await;
}

#[tokio::test]
async fn its_commands_print_what_it_shows() {
    if !["bash", "curl", "jq", "python3"].iter().all(|tool| needs(tool, on_path(tool).is_some())) {
        return;
    }
    let tutorial = Page::read("docs/tutorial.md");
    let address = format!("127.0.0.1:{}", free_port());
    let sign_in_address = format!("http://{address}/oauth/authorize?");
    let steps = steps(&tutorial, &address);
    assert!(steps.iter().any(|step| step.output.contains("reading by operator@example.com")));

    let home = scratch();
    let mut terminal = Terminal::run(&steps, home.path());
    let mut lines = BufReader::new(terminal.0.stdout.take().unwrap()).lines();
    let mut browser = Browser::default();
    for Step { commands, output } in &steps {
        let mut printed = String::new();
        loop {
            let Ok(Ok(Some(line))) = tokio::time::timeout(PATIENCE, lines.next_line()).await else {
                panic!("these commands failed or hung:\n{commands}\nThey printed:\n{printed}");
            };
            if line == END_OF_STEP {
                break;
            }
            if let Some(url) = line.split(' ').find(|word| word.starts_with(&sign_in_address)) {
                sign_in(&mut browser, url, &tutorial).await;
            }
            printed.extend([line.as_str(), "\n"]);
        }
        assert!(fits(output, &printed), "{commands}\nprinted:\n{printed}\nbut the page shows:\n{output}");
    }

    assert!(terminal.0.wait().await.unwrap().success());
    assert!(get(format!("http://{address}/readyz")).try_send().await.is_err(), "the hub is still running");
    assert!(!home.path().join("fieldpass-tutorial").exists());
}

#[test]
fn only_what_the_page_leaves_out_may_differ() {
    assert!(fits("Device ... at east (...)\nDone\n", "Device one at east (7)\nDone\n"));
    for printed in
        ["Device one at west (7)\nDone\n", "Device one at east ()\nDone\n", "Device one at east (7)\n"]
    {
        assert!(!fits("Device ... at east (...)\nDone\n", printed), "{printed}");
    }
    assert!(!fits("", "an error\n"));
}
