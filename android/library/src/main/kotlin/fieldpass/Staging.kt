package fieldpass

import fieldpass.Attachment.Source
import kotlinx.coroutines.CoroutineScope
import kotlinx.coroutines.launch
import java.io.File
import java.io.IOException
import java.io.InputStream
import java.io.OutputStream
import java.util.UUID
import fieldpass.core.Attachment as AgentFile

/** The agent reads attachments by path, so a stream is put in a private file for the length of a capture. */
internal class Staging(private val folder: File, scope: CoroutineScope) {
    // A process that was killed mid-capture has left an unsealed copy.
    private val swept = scope.launch { folder.deleteRecursively() }

    suspend fun <T> withFiles(attachments: List<Attachment>, use: suspend (List<AgentFile>) -> T): T {
        swept.join()
        val copies = File(folder, UUID.randomUUID().toString())
        try {
            return use(attachments.mapIndexed { index, attachment -> stage(attachment, File(copies, "$index")) })
        } finally {
            copies.deleteRecursively()
        }
    }

    private fun stage(attachment: Attachment, copy: File): AgentFile = when (val source = reading(attachment.source)) {
        is Source.OnDisk -> AgentFile(source.file.path, source.name, source.mediaType)

        is Source.Streamed -> {
            writing {
                copy.parentFile?.mkdirs()
                reading(source.open).use { from -> copy.outputStream().use { to -> transfer(from, to) } }
            }
            AgentFile(copy.path, fitName(source.name), fitMediaType(source.mediaType))
        }
    }

    private fun transfer(from: InputStream, to: OutputStream) {
        val buffer = ByteArray(64 * 1024)
        var total = 0L
        while (true) {
            val count = reading { from.read(buffer) }
            if (count < 0) return
            total += count
            if (total > LARGEST) throw FieldpassException.InvalidInput("$NOT_QUEUED an attachment is over 100 MiB.")
            to.write(buffer, 0, count)
        }
    }

    /** Another app's provider can throw whatever it likes. */
    private fun <T> reading(work: () -> T): T = try {
        work()
    } catch (error: Exception) {
        throw FieldpassException.InvalidInput("$NOT_QUEUED an attachment cannot be read (${error.message}).", error)
    }

    private fun writing(work: () -> Unit) = try {
        work()
    } catch (error: IOException) {
        if (listOf("ENOSPC", "EDQUOT", "No space left").any { it in error.message.orEmpty() }) {
            throw FieldpassException.DiskFull(
                "The disk is full. Free some space and try again; earlier captures are safe.",
            )
        }
        throw FieldpassException.Failed("$NOT_QUEUED an attachment cannot be copied (${error.message}).", error)
    }

    /** A name that the operator did not choose must not cost them the capture. The end has the extension. */
    private fun fitName(name: String?): String {
        val plain = name.orEmpty().map { if (it.isISOControl() || it in "/\\") '_' else it }.joinToString("")
        // The round trip replaces half a character, such as the cut may leave.
        return plain.takeLast(NAME_CHARS).encodeToByteArray().decodeToString().ifBlank { "attachment" }
    }

    private fun fitMediaType(type: String?): String =
        type?.substringBefore(';')?.trim()?.takeIf(MEDIA_TYPE::matches) ?: "application/octet-stream"

    private companion object {
        const val NOT_QUEUED = "The capture was not queued:"
        const val LARGEST = 100L * 1024 * 1024

        /** At three bytes each, within the agent's 255. */
        const val NAME_CHARS = 85
        val MEDIA_TYPE = Regex("[A-Za-z0-9.+_-]{1,127}/[A-Za-z0-9.+_-]{1,127}")
    }
}
