//! Ready-made sets of roles, which an admin adds to an app and may then change.

use std::collections::BTreeMap;

use fieldpass_protocol::ids::{Kind, ModuleId, Permission, Role};
use fieldpass_protocol::words;
use schemars::JsonSchema;
use serde::Serialize;

use crate::access::apps::ChainLevel;
use crate::platform::error::{OpError, OpResult};

words! {
    #[derive(JsonSchema)]
    pub enum PresetName {
        Maintenance = "maintenance",
        Generic = "generic",
        Logistics = "logistics",
    }
}

/// Each permission has a letter for each role, in order. `-` is no, and `Y` is yes. Any other is yes, and also
/// gives a second permission that says how far: see [`scope_suffix`].
struct Matrix {
    roles: &'static [&'static str],
    permissions: &'static [(&'static str, &'static str)],
}

fn scope_suffix(letter: char) -> Option<&'static str> {
    Some(match letter {
        'A' => "global",
        'S' => "assigned-sites",
        'D' => "assigned-sites-drafts",
        'T' => "assigned-sites-status",
        'W' => "assigned",
        'L' => "assigned-limited",
        'O' => "own",
        'E' => "emergency",
        'P' => "with-approval",
        _ => return None,
    })
}

const MAINTENANCE: Matrix = Matrix {
    roles: &[
        "system-admin",
        "site-manager",
        "maintenance-supervisor",
        "field-technician",
        "reliability-engineer",
        "compliance-officer",
        "inventory-manager",
        "contractor",
        "auditor",
        "emergency-responder",
    ],
    permissions: &[
        ("create:work-orders", "ASS------E"),
        ("read:work-orders", "ASSWAASWAA"),
        ("update:work-orders", "ASSL---L-E"),
        ("delete:work-orders", "ADD-------"),
        ("approve:work-orders", "AS--------"),
        ("assign:work-orders", "ASS-------"),
        ("execute:work-orders", "AAAW---W-A"),
        ("verify:work-orders", "ASS-------"),
        ("close:work-orders", "ASS-------"),
        ("cancel:work-orders", "ASS------A"),
        ("create:assets", "AS--------"),
        ("read:assets", "ASSWAASWAA"),
        ("update:assets", "AST------E"),
        ("delete:assets", "A---------"),
        ("create:inventory", "AS----S---"),
        ("read:inventory", "ASSWSSS-AS"),
        ("update:inventory", "AS----S---"),
        ("reserve:inventory", "ASS---S---"),
        ("consume:inventory", "AAAW--AW-A"),
        ("create:users", "A---------"),
        ("read:users", "ASSSAAS-AS"),
        ("update:users", "A--O--OO--"),
        ("deactivate:users", "A---------"),
        ("assign:roles", "A---------"),
        ("read:reports", "ASS-AAS-A-"),
        ("create:reports", "ASS-AAS---"),
        ("export:reports", "ASS-AAS-A-"),
        ("read:telemetry", "ASS-AA--AS"),
        ("write:telemetry", "A---------"),
        ("read:models", "ASS-AA--A-"),
        ("create:models", "A---A-----"),
        ("deploy:models", "A---P-----"),
        ("read:settings", "ASS--A--A-"),
        ("update:settings", "A---------"),
        ("read:audit-logs", "A----A--A-"),
    ],
};

const GENERIC: Matrix = Matrix {
    roles: &["viewer", "contributor", "collaborator", "admin", "global-admin"],
    permissions: &[
        ("read:data", "YYYYY"),
        ("create:data", "-YYY-"),
        ("update:data", "-OAA-"),
        ("delete:data", "-OAA-"),
        ("approve:data", "--YY-"),
        ("manage:master-data", "---YY"),
        ("manage:roles", "---YY"),
        ("assign:admins", "----Y"),
    ],
};

const LOGISTICS: Matrix = Matrix {
    roles: &[
        "project-leader",
        "project-manager",
        "pmo-manager",
        "operations-manager",
        "board-member",
        "construction-manager",
        "equipment-manager",
        "logistics-admin",
    ],
    permissions: &[
        ("view:equipment", "YYYYYYYY"),
        ("edit:equipment", "OO-Y--YY"),
        ("approve:requests", "YYYYY--Y"),
        ("manage:subcontractors", "---Y-Y-Y"),
        ("view:reports", "OOAAAOAA"),
        ("admin:logistics", "-------Y"),
    ],
};

/// In dollars.
const EQUIPMENT_LEVELS: [(u64, &[&str]); 4] = [
    (0, &["project-leader", "project-manager", "logistics-admin"]),
    (10_000, &["pmo-manager", "logistics-admin"]),
    (50_000, &["operations-manager", "logistics-admin"]),
    (100_001, &["board-member", "logistics-admin"]),
];

#[derive(Serialize, JsonSchema)]
pub struct Preset {
    pub name: PresetName,
    pub roles: BTreeMap<Role, Vec<Permission>>,
    pub chains: BTreeMap<Kind, Vec<ChainLevel>>,
}

impl PresetName {
    /// In a module, each role, permission and chain is named `MODULE:...`.
    pub fn preset(self, module: Option<&ModuleId>) -> OpResult<Preset> {
        let prefix = module.map(|module| format!("{module}:")).unwrap_or_default();
        fn named<T: std::str::FromStr>(name: String) -> OpResult<T> {
            name.parse().map_err(|_| OpError::invalid(format!("The module's id is too long for {name}.")))
        }
        let matrix = match self {
            Self::Maintenance => MAINTENANCE,
            Self::Generic => GENERIC,
            Self::Logistics => LOGISTICS,
        };
        let mut preset = Preset { name: self, roles: BTreeMap::new(), chains: BTreeMap::new() };
        for (column, role) in matrix.roles.iter().enumerate() {
            let permissions = preset.roles.entry(named(format!("{prefix}{role}"))?).or_default();
            for (permission, letters) in matrix.permissions {
                let Some(letter) = letters.chars().nth(column).filter(|letter| *letter != '-') else {
                    continue;
                };
                permissions.push(named(format!("{prefix}{permission}"))?);
                permissions.extend(
                    scope_suffix(letter)
                        .map(|scope| named(format!("{prefix}{permission}:{scope}")))
                        .transpose()?,
                );
            }
        }
        for (from, roles) in EQUIPMENT_LEVELS.into_iter().filter(|_| self == Self::Logistics) {
            let roles = roles.iter().map(|role| named(format!("{prefix}{role}"))).collect::<OpResult<_>>()?;
            preset
                .chains
                .entry(named(format!("{prefix}equipment"))?)
                .or_default()
                .push(ChainLevel { from, roles });
        }
        Ok(preset)
    }
}
