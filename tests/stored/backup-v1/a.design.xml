<?xml version="1.0" encoding="UTF-8" ?>
<ODM xmlns="http://www.cdisc.org/ns/odm/v1.3" xmlns:redcap="https://projectredcap.org" ODMVersion="1.3.1" FileOID="000-00-0000" FileType="Snapshot" CreationDateTime="2026-12-24T20:06:12">
  <Study OID="Project.Sandbox">
    <GlobalVariables>
      <StudyName>Test</StudyName>
      <StudyDescription>Test</StudyDescription>
      <ProtocolName>Test</ProtocolName>
      <redcap:RecordAutonumberingEnabled>1</redcap:RecordAutonumberingEnabled>
      <redcap:CustomRecordLabel />
      <redcap:SecondaryUniqueField />
      <redcap:SchedulingEnabled>0</redcap:SchedulingEnabled>
      <redcap:SurveysEnabled>0</redcap:SurveysEnabled>
      <redcap:RandomizationEnabled>0</redcap:RandomizationEnabled>
      <redcap:DisplayTodayNowButton>1</redcap:DisplayTodayNowButton>
      <redcap:Purpose>0</redcap:Purpose>
      <redcap:PurposeOther />
      <redcap:ProjectNotes />
      <redcap:MissingDataCodes />
      <redcap:RepeatingInstrumentsAndEvents />
    </GlobalVariables>
    <MetaDataVersion OID="Metadata.Sandbox" Name="Design" redcap:RecordIdField="record_id">
      <FormDef OID="Form.form_1" Name="Form 1" Repeating="No">
        <ItemGroupRef ItemGroupOID="form_1.items" Mandatory="No" />
      </FormDef>
      <ItemGroupDef OID="form_1.items" Name="Form 1" Repeating="No">
        <ItemRef ItemOID="record_id" Mandatory="No" />
        <ItemRef ItemOID="note" Mandatory="No" />
        <ItemRef ItemOID="scan" Mandatory="No" />
        <ItemRef ItemOID="form_1_complete" Mandatory="No" />
      </ItemGroupDef>
      <ItemDef OID="record_id" Name="record_id" DataType="text" Length="999" redcap:Variable="record_id" redcap:FieldType="text">
        <Question>
          <TranslatedText>Record_Id</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="note" Name="note" DataType="text" Length="999" redcap:Variable="note" redcap:FieldType="text">
        <Question>
          <TranslatedText>Note</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="scan" Name="scan" DataType="text" Length="999" redcap:Variable="scan" redcap:FieldType="file">
        <Question>
          <TranslatedText>Scan</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="form_1_complete" Name="form_1_complete" DataType="text" Length="999" redcap:Variable="form_1_complete" redcap:FieldType="select">
        <Question>
          <TranslatedText>Complete?</TranslatedText>
        </Question>
        <CodeListRef CodeListOID="form_1_complete.choices" />
      </ItemDef>
      <CodeList OID="form_1_complete.choices" Name="form_1_complete" DataType="text">
        <CodeListItem CodedValue="0">
          <Decode>
            <TranslatedText>Incomplete</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="1">
          <Decode>
            <TranslatedText>Unverified</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="2">
          <Decode>
            <TranslatedText>Complete</TranslatedText>
          </Decode>
        </CodeListItem>
      </CodeList>
    </MetaDataVersion>
  </Study>
</ODM>
