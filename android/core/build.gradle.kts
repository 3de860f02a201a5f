// The Rust agent for each ABI, and the Kotlin that is generated for it. Nothing in this module is written by hand.
plugins {
    alias(libs.plugins.android.library)
    alias(libs.plugins.kotlin.android)
}

val workspace: File = rootDir.parentFile
val cargoTarget = workspace.resolve(providers.environmentVariable("CARGO_TARGET_DIR").getOrElse("target"))
val abis = providers.gradleProperty("fieldpass.abis").getOrElse("arm64-v8a,armeabi-v7a,x86_64").split(",")
val withPolicies = providers.gradleProperty("fieldpass.policies").getOrElse("false").toBooleanStrict()
val nativeFolder = layout.buildDirectory.dir("rust/jniLibs").get().asFile
val kotlinFolder = layout.buildDirectory.dir("rust/kotlin").get().asFile

// None of these declares outputs, so each always runs. Cargo knows best what is up to date.
val buildForPhones by tasks.registering(Exec::class) {
    val folder = nativeFolder
    workingDir(workspace)
    environment("RUSTFLAGS", "-C link-arg=-Wl,-z,max-page-size=16384")
    commandLine("cargo", "ndk", "--platform", libs.versions.minSdk.get(), "--output-dir", folder.path)
    abis.forEach { args("--target", it) }
    args("build", "--locked", "--profile", "mobile", "-p", "fieldpass-bindings")
    if (withPolicies) args("--features", "policies")
    doFirst { folder.deleteRecursively() }
}

// The generator reads the symbol table, which the mobile profile strips. No feature changes the interface.
val buildForGenerator by tasks.registering(Exec::class) {
    workingDir(workspace)
    commandLine("cargo", "build", "--locked", "-p", "fieldpass-bindings")
}

val generateKotlin by tasks.registering(Exec::class) {
    dependsOn(buildForGenerator)
    workingDir(workspace)
    commandLine("cargo", "run", "--locked", "-p", "fieldpass-bindgen", "--", "generate", "--language", "kotlin")
    args("--no-format", "--metadata-no-deps", "--out-dir", kotlinFolder.path)
    args(cargoTarget.resolve("debug").resolve(System.mapLibraryName("fieldpass_ffi")).path)
}

tasks.named("preBuild") { dependsOn(buildForPhones, generateKotlin) }
tasks.matching { it.name == "sourceReleaseJar" }.configureEach { dependsOn(generateKotlin) }

android {
    namespace = "fieldpass.core"
    defaultConfig.consumerProguardFiles("consumer-rules.pro")
    sourceSets.getByName("main") {
        java.srcDir(kotlinFolder)
        jniLibs.srcDir(nativeFolder)
    }
}

dependencies {
    // The jar has no native code for Android.
    implementation("net.java.dev.jna:jna:${libs.versions.jna.get()}@aar")
    implementation(libs.coroutines.android)
}
