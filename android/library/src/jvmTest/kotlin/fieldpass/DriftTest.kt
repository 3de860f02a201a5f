package fieldpass

import fieldpass.platform.ACCESS_LOCAL_NETWORK
import java.io.File
import kotlin.test.Test
import kotlin.test.assertContains
import kotlin.test.assertFalse
import kotlin.test.assertNotNull
import kotlin.test.assertTrue

/** Things that are written in two places. */
class DriftTest {
    private fun read(path: String) = File(System.getProperty("fieldpass.repository"), path).readText()

    private fun String.trimmedLines() = trim().lines().joinToString("\n", "\n", "\n") { it.trim() }

    @Test
    fun `each Kotlin and XML snippet in the docs is in the file that it names`() {
        val block = Regex("(?:<!-- from (\\S+) -->\\s+)?```(?:kotlin|xml)\n(.*?)```", RegexOption.DOT_MATCHES_ALL)
        val snippets = block.findAll(read("docs/android.md")).toList()
        assertTrue(snippets.isNotEmpty())
        for (snippet in snippets) {
            val source = assertNotNull(snippet.groups[1], "no source is named for ${snippet.value}").value
            assertTrue(
                snippet.groupValues[2].trimmedLines() in read(source).trimmedLines(),
                "drifted: ${snippet.value}",
            )
        }
    }

    @Test
    fun `the versions that are tested are the versions that ship`() {
        for (name in listOf("kotlin", "coroutines", "jna")) {
            val tested = read("android/pom.xml").substringAfter("<$name.version>").substringBefore('<')
            assertContains(read("android/gradle/libs.versions.toml").lines(), "$name = \"$tested\"")
        }
    }

    @Test
    fun `the permission that the library asks for is declared by the app and not by the library`() {
        val declaration = "<uses-permission android:name=\"$ACCESS_LOCAL_NETWORK\" />"
        assertContains(read("android/sample/src/main/AndroidManifest.xml"), declaration)
        assertFalse(declaration in read("android/library/src/main/AndroidManifest.xml"))
    }

    @Test
    fun `each class that the manifest names exists`() {
        val named = Regex(
            "\"(fieldpass\\.platform\\.\\w+)\"",
        ).findAll(read("android/library/src/main/AndroidManifest.xml"))
        assertTrue(named.any())
        for (name in named.map { it.groupValues[1] }) {
            assertNotNull(javaClass.classLoader.getResource("${name.replace('.', '/')}.class"), name)
        }
    }
}
