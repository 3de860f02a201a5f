// What the three modules share.
import com.android.build.api.dsl.CommonExtension
import com.android.build.api.dsl.LibraryExtension
import org.jetbrains.kotlin.gradle.dsl.JvmTarget
import org.jetbrains.kotlin.gradle.tasks.KotlinCompile

plugins {
    alias(libs.plugins.android.application) apply false
    alias(libs.plugins.android.library) apply false
    alias(libs.plugins.kotlin.android) apply false
}

val newestApi = libs.versions.compileSdk.get().toInt()
val oldestApi = libs.versions.minSdk.get().toInt()
val artifactNames = mapOf("core" to "fieldpass-core", "library" to "fieldpass-android")
val repositoryFolder = layout.buildDirectory.dir("repository")

subprojects {
    val module = name

    tasks.withType<KotlinCompile>().configureEach {
        compilerOptions.jvmTarget.set(JvmTarget.JVM_17)
        compilerOptions.allWarningsAsErrors.set(module != "core")
    }

    listOf("com.android.application", "com.android.library").forEach { plugin ->
        pluginManager.withPlugin(plugin) {
            (extensions.getByName("android") as CommonExtension<*, *, *, *, *, *>).apply {
                compileSdk = newestApi
                defaultConfig.minSdk = oldestApi
                compileOptions.sourceCompatibility = JavaVersion.VERSION_17
                compileOptions.targetCompatibility = JavaVersion.VERSION_17
            }
        }
    }

    pluginManager.withPlugin("com.android.library") {
        pluginManager.apply("maven-publish")
        extensions.getByType<LibraryExtension>().publishing.singleVariant("release") { withSourcesJar() }
        val publishing = extensions.getByType<PublishingExtension>()
        publishing.repositories.maven { setUrl(repositoryFolder.get().asFile) }
        val aar = publishing.publications.create<MavenPublication>("release")
        aar.artifactId = artifactNames.getValue(module)
        // The component exists only once the Android plugin has read the module's script.
        components.matching { it.name == "release" }.all { aar.from(this) }
    }
}
