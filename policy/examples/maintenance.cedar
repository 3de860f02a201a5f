// For an app with the maintenance preset. It needs the attributes employment_type (text), sites (set) and
// skills (set); the resource facts site (text), assigned_to (text) and skills (set); and the context fact
// distance_m (number).

@id("roles")
permit (principal, action, resource)
unless { action == Action::"execute:work-orders" };

@id("assigned-work")
permit (principal, action == Action::"execute:work-orders", resource)
when {
  principal.roles.containsAny(["maintenance-supervisor", "site-manager", "system-admin"]) ||
  resource.assigned_to == principal.id
};

@id("own-sites")
@message("That is at a site where you do not work.")
forbid (principal, action, resource)
unless { principal.roles.contains("system-admin") || principal.sites.contains(resource.site) };

@id("contractor-hours")
@message("Contractors work from 08:00 to 17:00.")
forbid (principal, action, resource)
when { principal.employment_type == "contractor" && (context.hour < 8 || context.hour >= 17) };

@id("skills")
@message("They lack a skill that this work needs.")
forbid (principal, action == Action::"assign:work-orders", resource)
unless { context.target.skills.containsAll(resource.skills) };

@id("near-the-asset")
@message("You must be within 5 km of the asset.")
forbid (principal, action == Action::"execute:work-orders", resource)
when { context.on_device && context.distance_m > 5000 };
