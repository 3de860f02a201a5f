package fieldpass

import fieldpass.Attachment.Source
import fieldpass.support.column
import fieldpass.support.inTheField
import fieldpass.support.items
import kotlinx.coroutines.CompletableDeferred
import kotlinx.coroutines.launch
import java.io.File
import java.io.IOException
import java.io.InputStream
import java.util.concurrent.CountDownLatch
import kotlin.test.Test
import kotlin.test.assertContains
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.test.assertFalse

class AttachmentsTest {
    private fun streamed(name: String? = null, type: String? = null, open: () -> InputStream) =
        Attachment { Source.Streamed(name, type, open) }

    @Test
    fun `a stream arrives whatever its provider calls it, and leaves no plain copy`() = inTheField {
        startShift()
        val described = listOf(
            null to null,
            "../a\n.txt" to "text/plain; charset=utf-8",
            "📷".repeat(200) + ".jpg" to "*/*",
        )
        val streams = described.mapIndexed { n, (name, type) -> streamed(name, type) { "plain-$n".byteInputStream() } }
        app.capture("reading", "{}", streams)
        assertFalse(phone.holds("plain-"))

        app.sync()
        val arrived = hub.feed().single().items("attachments")
        assertEquals(List(3) { "plain-$it" }, arrived.map { hub.download(it).decodeToString() })
        assertEquals(listOf("attachment", ".._a_.txt", "?" + "📷".repeat(40) + ".jpg"), arrived.column("name"))
        assertEquals(
            listOf("application/octet-stream", "text/plain", "application/octet-stream"),
            arrived.column("media_type"),
        )
    }

    @Test
    fun `a stream that is withdrawn, breaks or never ends queues nothing and leaves nothing`() = inTheField {
        startShift()
        fun stream(read: (Int) -> Int) = object : InputStream() {
            override fun read() = 0

            override fun read(into: ByteArray, offset: Int, length: Int) = read(length)
        }
        val faults = mapOf(
            "withdrawn" to streamed { throw SecurityException("withdrawn") },
            "broke" to streamed { stream { throw IOException("broke") } },
            "over 100 MiB" to streamed { stream { it } },
        )
        for ((words, bad) in faults) {
            val both = listOf(streamed { "plain".byteInputStream() }, bad)
            assertContains(
                assertFailsWith<FieldpassException.InvalidInput> {
                    app.capture("a", "{}", both)
                }.message,
                words,
            )
        }
        assertEquals(emptyList(), app.queue())
        assertEquals(emptyList(), File(phone.folder, "staging").list()?.toList())
    }

    @Test
    fun `a capture whose screen closes is still queued and booked, and old copies are swept`() = inTheField {
        startShift()
        phone.restart { File(phone.folder, "staging/old").apply { mkdirs() }.resolve("0").writeText("left-behind") }
        val (begun, closed) = CompletableDeferred<Unit>() to CountDownLatch(1)
        val slow = streamed {
            begun.complete(Unit)
            closed.await()
            "photo".byteInputStream()
        }

        val screen = launch { app.capture("reading", "{}", listOf(slow)) }
        begun.await()
        screen.cancel()
        closed.countDown()
        screen.join()

        assertEquals(1uL, phone.status.pending)
        assertEquals(1, phone.jobs.once.size)
        assertFalse(phone.holds("left-behind"))
    }
}
